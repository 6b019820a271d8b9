"""Symbolic derivatives, turned into CasADi functions and source files."""
