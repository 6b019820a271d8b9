"""Noise models: how measurements scatter around the model."""

from odefit.symbolic.counts import Binomial, NegativeBinomial, Poisson
from odefit.symbolic.noise import Laplace, LogNormal, Noise, Normal, ShiftedLogNormal, StudentT

__all__ = [
    "Binomial",
    "Laplace",
    "LogNormal",
    "NegativeBinomial",
    "Noise",
    "Normal",
    "Poisson",
    "ShiftedLogNormal",
    "StudentT",
]
