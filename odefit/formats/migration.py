"""Bringing the results of an earlier saved format up to date."""

from dataclasses import fields, replace
from typing import Any

import numpy as np

from odefit.arrays import rms
from odefit.data.table import Doses
from odefit.diagnostics.records import Check, Estimate, Status
from odefit.diagnostics.residuals import pattern
from odefit.diagnostics.verification import PASSING_GAP, verify
from odefit.integration.records import Nodes
from odefit.problem.problem import Problem
from odefit.search.evidence import BETTERED, Evidence
from odefit.search.magnitudes import magnitudes
from odefit.solvers.by_integration import integrated, refined
from odefit.solvers.options import Settings

_MISSED = (
    "This fit was saved by a version that stepped over a short pulse, or stopped the clock on the way to time inf. "
    "The equations do not give its curves: fit again, with guess= this fit."
)


def data_from_version_1(stored: dict[str, Any]) -> dict[str, Any]:
    """Version 1 had no doses, no values above a limit and no list of what was skipped."""
    return stored | {
        "values": stored["values"] | {"above": [False] * len(stored["values"]["row"])},
        "doses": {field.name: [] for field in fields(Doses)},
        "other_columns": list(stored["columns"]),
        "named": [],
        "skipped": [],
        "estimates_blank_sd": True,
    }


def from_version_1(
    problem: Problem, settings: Settings, estimate: Estimate, check: Check, results: dict[str, Any]
) -> tuple[Estimate, Check, dict[str, Any]]:
    """Version 1 cut time into fewer pieces, did not estimate the noise at an explicit penalty, and had no verdict."""
    timeline, penalised = problem.timeline, settings.penalty is not None
    with np.errstate(all="ignore"):
        if estimate.spline.mesh.pieces != len(timeline.start) or (timeline.dynamics.timed and timeline.settles.any()):
            before, (estimate, check) = check, _integrated_again(problem, estimate, check)
            agrees = rms(check.z * check.scales / before.scales - before.z) < PASSING_GAP
            if results["status"] == Status.CONVERGED and not agrees:
                results = results | {"status": Status.INACCURATE, "message": _MISSED}
        if penalised and not check.failure and (len(estimate.factors) or problem.noise_only.any()):
            sizes = magnitudes(problem, problem.unknowns.guess)
            estimate, check, _ = verify(problem, estimate, sizes.theta, sizes.states, True, check.nodes)
        return estimate, check, results | _verdict(problem, check, results, penalised)


def _integrated_again(problem: Problem, estimate: Estimate, check: Check) -> tuple[Estimate, Check]:
    """The same parameters and initial values, on the present pieces."""
    sizes, opening = magnitudes(problem, problem.unknowns.guess), check.nodes.places.tau == 0
    nodes = Nodes.first(problem.timeline, check.nodes.states[opening][: len(problem.timeline.labels)])
    estimate, check = integrated(problem, estimate.theta, nodes, sizes)
    return replace(estimate, spline=refined(problem, estimate, nodes, sizes)), check


def _verdict(problem: Problem, check: Check, results: dict[str, Any], penalised: bool) -> dict[str, Any]:
    """Whether the fit is confirmed, by the evidence that the file holds."""
    agrees = [bool(cell) for cell in results["starts"].get("agrees", ())]
    if results["status"] != Status.CONVERGED or not any(agrees):
        return {"confirmed": False, "doubt": ""}
    residuals = None if penalised else pattern(problem, check.z, check.scales)
    evidence = Evidence(problem, residuals, agrees, [False] * len(agrees), check.segmented)
    bettered = any("reached a lower objective" in remark for remark in results["remarks"])
    doubt = BETTERED if bettered else "" if evidence.reason else evidence.doubt
    return {"confirmed": not doubt, "doubt": doubt}
