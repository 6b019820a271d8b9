"""Gauss-Newton, IPOPT and shooting."""
