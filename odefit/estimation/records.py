"""The records that pass between the stages of a fit. They hold arrays alone, so they travel cheaply."""

from dataclasses import dataclass, field
from enum import StrEnum
from typing import Any

import numpy as np

from odefit.arrays import Array
from odefit.collocation.mesh import Spline
from odefit.collocation.splines import CubicSpline, RadauSpline
from odefit.simulation.integration import Nodes


class Status(StrEnum):
    """How a fit ended. Only `CONVERGED` is a success. Each equals its name as a string."""

    CONVERGED = "CONVERGED"
    NOT_CONVERGED = "NOT_CONVERGED"
    INFEASIBLE = "INFEASIBLE"
    INACCURATE = "INACCURATE"
    NOT_INTEGRABLE = "NOT_INTEGRABLE"
    INTERRUPTED = "INTERRUPTED"


@dataclass(frozen=True)
class Settings:
    """What the user chose; a solver of None is the default."""

    solver: Any = None
    spline: RadauSpline | CubicSpline = field(default_factory=RadauSpline)

    @property
    def penalty(self) -> float | None:
        """Lambda, if it is explicit."""
        return getattr(self.solver, "penalty", None)


@dataclass(frozen=True)
class Estimate:
    """Parameters, a path, and the estimated noise factors."""

    theta: Array
    spline: Spline
    factors: Array


@dataclass(frozen=True)
class Check:
    """An estimate, judged by integrating the equations. Arrays have an entry for each measurement.

    Attributes
    ----------
    nodes
        Where the integration began; more than one for an experiment under chaos.
    predicted, fitted
        The observables from the integration, and from the spline.
    z, scales
        The standardised residuals of `predicted`, and the noise scales.
    gap
        The RMS difference between `predicted` and `fitted`, over the smaller of the noise and the residuals.
    accurate
        Whether that difference is too small to matter.
    failure
        Why the equations cannot be integrated, or "".
    violations, active
        For each constraint: its greatest violation, in its own units and in relative ones; whether it binds.
    """

    nodes: Nodes
    predicted: Array
    fitted: Array
    z: Array
    scales: Array
    objective: float
    chi2: float
    log_likelihood: float
    gap: float
    accurate: bool
    spline_error: float
    failure: str
    violations: Array
    active: Array


@dataclass(frozen=True)
class Start:
    """Where and how one start begins.

    Attributes
    ----------
    kind
        "collocation" from the interpolated data, "shooting", or "warm" from `spline`.
    level
        The first penalty, without units.
    states
        The first size of each state that is not measured.
    hidden
        Their first curves: "flat", "simulated", or "wavy" as `seed` makes them.
    initial
        Guessed initial values by experiment and state, NaN where there is none.
    """

    number: int
    kind: str
    level: float
    theta: Array
    states: Array
    initial: Array
    hidden: str = "flat"
    seed: int = 0
    spline: Spline | None = None
    factors: Array | None = None


@dataclass(frozen=True)
class Outcome:
    """What came of a start. `history` has a row per iteration: penalty, objective, data term, defect."""

    start: Start
    status: Status
    message: str
    estimate: Estimate | None = None
    check: Check | None = None
    objective: float = np.nan
    history: Array = field(default_factory=lambda: np.empty((0, 4)))
    effort: float = 0.0
    seconds: float = 0.0
    method: str = ""
    theta: Array | None = None
    iterations: int = 0

    @property
    def success(self) -> bool:
        """Whether it converged to a verified fit."""
        return self.status is Status.CONVERGED
