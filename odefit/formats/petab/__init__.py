"""Reading PEtab problems of formats 1 and 2."""
