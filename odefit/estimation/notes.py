"""The reasons for caution that come with a fit."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np
from scipy import special

from odefit.estimation.determination import findings
from odefit.estimation.evidence import pattern
from odefit.estimation.standing import FEASIBLE
from odefit.problem.constraints import constraints_of

if TYPE_CHECKING:
    from odefit.estimation.result import Fit

# Beyond this many unknowns, standard errors are computed only on request.
MOST_UNKNOWNS = 700


def notes(fit: Fit) -> Iterator[str]:
    """What a user should know before trusting a fit."""
    problem, check = fit._problem, fit._check
    if fit._errors_at_hand:
        yield from (sentence for _, sentence in findings(fit._information))
    elif fit.success and problem.count > MOST_UNKNOWNS:
        yield f"With {problem.count} unknowns, identifiability is not checked unasked: call odefit.identifiability."
    elif fit.success and fit._method:
        yield "The sensitivities cannot be integrated, so standard errors and identifiability are unknown."
    yield from fit._remarks
    yield from problem.cautions
    if check.failure:
        return
    if fit._settings.penalty is not None and not check.accurate:
        yield (
            f"At this penalty the spline is not a solution: the integrated equations miss it by up to "
            f"{check.spline_error:.2g} of a state's size. Predictions and chi2 come from the integration."
        )
    if fit._settings.penalty is not None:
        for constraint, (size, relative) in zip(constraints_of(problem), check.violations, strict=True):
            if relative > FEASIBLE:
                yield f"At this penalty the constraint {constraint} is broken by {size:.2g}."
    if len(check.nodes.places) > len(problem.design.labels):
        yield (
            "The solution is chaotic or unstable, so no single integration follows it. The check, the predictions "
            f"and chi2 use an integration restarted from the spline in {len(check.nodes.places)} segments."
        )
    if problem.design.rough and fit._method:
        yield (
            "The right-hand side jumps at times that depend on the unknowns. The fit was finished by shooting, "
            "with derivatives by finite differences."
        )
    found, measured = pattern(problem, check), problem.measurements
    if found.obvious:
        yield (
            f"The residuals have structure, most of all in {found.worst} (neighbours correlate by "
            f"{found.correlation:.2f}). The model may be missing something, or this is a local minimum; the "
            "standard errors are too small."
        )
    if found.explained < 0.3 and not found.exact:
        yield f"The fit explains little: {max(found.explained, 0):.0%} of the variance of a typical observable."
    if (measured.factor < 0).all() and not problem.noise_only.any() and found.spare > 0:
        ratio, tail = check.chi2 / found.spare, special.chdtr(found.spare, check.chi2)
        if min(tail, 1 - tail) < 1e-3 and not 0.5 < ratio < 2:
            yield (
                f"chi2 is {check.chi2:.4g} for {found.spare} degrees of freedom: the residuals are "
                f"{np.sqrt(ratio):.2g} times the stated sd, on which the standard errors rest. If that sd is only a "
                "weight, leave it to be estimated."
            )
