"""Splines, meshes, and the one nonlinear program that the solvers solve."""
