"""What the user declares, in sympy alone."""
