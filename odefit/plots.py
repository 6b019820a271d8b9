"""Plots. Each function returns its matplotlib figure."""

from odefit.display.diagnostics import convergence, cross_validation, parameter_errors, profiles, samples, waterfall
from odefit.display.matrices import interactions, network, sensitivities
from odefit.display.series import comparison, phase, residuals, spline_error, trajectories

__all__ = [
    "comparison",
    "convergence",
    "cross_validation",
    "interactions",
    "network",
    "parameter_errors",
    "phase",
    "profiles",
    "residuals",
    "samples",
    "sensitivities",
    "spline_error",
    "trajectories",
    "waterfall",
]
