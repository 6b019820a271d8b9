"""The printed summary, plots and the report."""
