"""Reading SBML: the file, its formulas, and their meaning."""
