"""Whether the numbers of a saved fit still bear out its verdict. Anyone can edit the file."""

from typing import Any

import numpy as np

from odefit.arrays import rms
from odefit.diagnostics.records import Check, Estimate, Status
from odefit.diagnostics.verdict import verdict
from odefit.diagnostics.verification import PASSING_CHI2, PASSING_GAP, verify
from odefit.estimation.mixed.individuals import Individuals
from odefit.estimation.mixed.marginal import Frame, Marginal
from odefit.estimation.mixed.population import Population
from odefit.estimation.mixed.result import Mixture
from odefit.problem.problem import Problem
from odefit.search.magnitudes import magnitudes
from odefit.solvers.options import Settings

_CHANGED = (
    "The numbers in this saved fit do not agree with each other, as after a change by hand: its parameters do not "
    "give its results. Fit again, with guess= this fit."
)
_FAILED = {"status": Status.INACCURATE, "message": _CHANGED, "confirmed": False, "doubt": ""}
# Two integrations may differ by this share of the data's size.
_INTEGRATION_ERROR = 1e-6


def audited(
    problem: Problem, settings: Settings, estimate: Estimate, check: Check, results: dict[str, Any]
) -> tuple[Check, dict[str, Any]]:
    """Integrate a success again. If that gives other results, they replace the stored ones, and it is no success."""
    if results["status"] != Status.CONVERGED:
        return check, results
    penalised = settings.penalty is not None
    with np.errstate(all="ignore"):
        sizes = magnitudes(problem, problem.unknowns.guess)
        again = verify(problem, estimate, sizes.theta, sizes.states, nodes=check.nodes).check
        # Without noise in the data, the integrator's own error is much of each residual.
        error = _INTEGRATION_ERROR * problem.measurements.signal / check.scales
        same = rms(np.maximum(np.abs(again.z - check.z) - error, 0)) < PASSING_GAP
        slack = PASSING_GAP * np.sqrt(len(error)) + np.sum(error * (2 * np.abs(check.z) + error))
        scores = [(again.chi2, check.chi2), (again.log_likelihood, check.log_likelihood)]
        scored = all(abs(a - b) <= slack + PASSING_CHI2 * abs(b) for a, b in scores)
    sound = verdict(problem, check, penalised=penalised)[0] is Status.CONVERGED
    if same and scored and sound:
        return check, results
    return again, results | _FAILED | {"objective": again.objective}


def audited_mixture(problem: Problem, estimate: Estimate, mixture: Mixture, results: dict[str, Any]) -> dict[str, Any]:
    """The results of a population, which are no success unless it gives the individuals and the objective."""
    if results["status"] != Status.CONVERGED:
        return results
    with np.errstate(all="ignore"):
        individuals = Individuals(population := Population(problem, mixture.sizes), mixture.state_sizes)
        again = Marginal(individuals, mixture.psi, mixture.v)
        theta = individuals.unpacked(Frame(individuals, mixture.psi).x(mixture.v))[0]
    added = again.value - again.conditional - population.prior(mixture.psi)[0]
    scores = np.array([again.value - float(results["objective"]), added - mixture.added])
    same = np.allclose(theta, estimate.theta, atol=0) and np.abs(scores).max() < PASSING_GAP * np.sqrt(len(mixture.v))
    return results if same else results | _FAILED
