"""Fitting: first guesses, refinement, verification, starts, and the result."""
