"""Priors: what is believed about the parameters before the data."""

from odefit.symbolic.priors import (
    Density,
    Effects,
    Hierarchical,
    Laplace,
    LogNormal,
    Normal,
    Penalty,
    Prior,
    Ridge,
    Roughness,
    Sparse,
    Term,
)

__all__ = [
    "Density",
    "Effects",
    "Hierarchical",
    "Laplace",
    "LogNormal",
    "Normal",
    "Penalty",
    "Prior",
    "Ridge",
    "Roughness",
    "Sparse",
    "Term",
]
