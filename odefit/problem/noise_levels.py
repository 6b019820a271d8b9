"""Estimating the noise factors that a model leaves open."""

import numpy as np
from scipy.optimize import minimize_scalar

from odefit.arrays import Array, rms
from odefit.problem.measurements import NOISE_FLOOR
from odefit.problem.problem import Problem
from odefit.problem.terms import noise_loss


def losses(problem: Problem, z: Array, among: Array | None = None) -> Array:
    """What each standardised residual costs, without constants; zero outside the mask `among`."""
    measured = problem.measurements
    result = np.zeros(len(z))
    for series in measured.series:
        members = series.members if among is None else series.members[among[series.members]]
        for censored in (False, True):
            if len(chosen := members[measured.censored[members] == censored]):
                loss = noise_loss(series.noise, censored)[0]
                result[chosen] = z[chosen] ** 2 if loss is None else loss(z[chosen], 1e-150)[0]
    return result


def likeliest_factors(problem: Problem, z: Array, factors: Array) -> Array:
    """The factors of greatest likelihood, given residuals `z` standardised with the present ones."""
    measured = problem.measurements
    squared = np.zeros(len(z), dtype=bool)
    for series in measured.series:
        squared[series.members] = noise_loss(series.noise, False)[0] is None
    squared &= ~measured.censored
    found = factors.copy()
    for k, largest in enumerate(measured.largest):
        among = measured.factor == k
        if not np.isfinite(z[among]).all():
            continue
        if squared[among].all():
            found[k] *= rms(z[among])
            continue
        count = np.sum(among & ~measured.censored)

        def cost(change: float, among: Array = among, count: int = count) -> float:
            return float(losses(problem, z * np.exp(-change), among).sum() + 2 * count * change)

        limits = np.log(np.array([NOISE_FLOOR, 1e4]) * largest / factors[k])
        found[k] *= np.exp(minimize_scalar(cost, bounds=limits, method="bounded", options={"xatol": 1e-8}).x)
    return np.maximum(found, NOISE_FLOOR * measured.largest)
