"""Thresholds and delays, for both integrators. `tape` and `instants` run as they are, or compiled by Numba."""
