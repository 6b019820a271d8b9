"""Noise models: how measurements scatter around the model."""

from odefit.symbolic.noise import Laplace, LogNormal, Noise, Normal, StudentT

__all__ = ["Laplace", "LogNormal", "Noise", "Normal", "StudentT"]
