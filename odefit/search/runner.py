"""Running one start, here or on a worker, with the work that it is allowed."""

import time
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from odefit.arrays import Array
from odefit.diagnostics.verification import verify
from odefit.integration.choice import MANY_PIECES, native
from odefit.integration.lsoda import Lsoda
from odefit.optimisation.monitor import Budget, Monitor
from odefit.problem.problem import Problem
from odefit.problem.program import WORKING_LEVEL
from odefit.problem.unknowns import Magnitudes
from odefit.solvers.accurate import solve_accurately, with_check
from odefit.solvers.iterate import Task
from odefit.solvers.options import Settings
from odefit.solvers.records import Outcome, Start
from odefit.solvers.rough import RoughSolver

# Nominal seconds: for a start that is alone or of a large problem, for any other, and to finish a good one.
LONGEST, ORDINARY, FINISHING = 30.0, 4.0, 4.0
# Beside rough starts, collocation need only come near a minimum, for shooting can finish from there.
BRIEF = 0.8
# Up to this many unknowns, shooting is cheap enough to finish what collocation began.
FEW_UNKNOWNS = 100
# Shooting alone, a problem with fewer sensitivities than this is solved before the native integrator has loaded.
FEW_SENSITIVITIES = 40


@dataclass(frozen=True)
class Runner:
    """What all the starts of a search share. `total` is their number, if the user has said it."""

    problem: Problem
    settings: Settings
    magnitudes: Magnitudes
    widths: Array
    centre: Start
    total: int | None
    deadline: float
    rough: bool

    def __getstate__(self) -> dict[str, Any]:
        # Machine code is made anew on each worker.
        return {name: value for name, value in vars(self).items() if name != "_rough"}

    @cached_property
    def _rough(self) -> RoughSolver:
        return RoughSolver(self.problem, self.magnitudes, self.widths, self.centre)

    def prepare(self) -> None:
        """Have the integrator compiled here and once, so that the workers find it ready."""
        self._rough  # noqa: B018

    def run(self, start: Start) -> Outcome | None:
        """The outcome of a start; None if the time ran out. The first start always runs to its end."""
        deadline = self.deadline if start.number else np.inf
        if time.time() > deadline:
            return None
        if start.rough:
            return self._rough.run(start)
        if self.total is not None:
            budget = Budget(LONGEST if self.total == 1 else ORDINARY, deadline=deadline)
        elif self.rough:
            budget = Budget(BRIEF, BRIEF if start.number else LONGEST, deadline)
        else:
            budget = Budget(ORDINARY, LONGEST if start.number else np.inf, deadline)
        outcome = self._accurately(start, budget)
        return outcome if outcome.success or time.time() <= deadline else None

    def finish(self, outcome: Outcome) -> Outcome:
        """Solve accurately from where a start has got to: by shooting if that is cheap, since its solution is close."""
        reached: dict[str, Any] = {"theta": outcome.theta, "initial": outcome.initial, "factors": outcome.factors}
        start = replace(outcome.start, kind="shooting", rough=False, near=True, **reached)
        if (estimate := outcome.estimate) is not None:
            kind = "shooting" if self.settings.solver is None and self.problem.count <= FEW_UNKNOWNS else "warm"
            start = replace(start, kind=kind, level=WORKING_LEVEL, spline=estimate.spline, factors=estimate.factors)
        finished = self._accurately(start, Budget(FINISHING, LONGEST))
        return replace(
            finished,
            start=replace(outcome.start, rough=False),
            history=np.concatenate([outcome.history, finished.history]),
            iterations=outcome.iterations + finished.iterations,
            seconds=outcome.seconds + finished.seconds,
        )

    def checked(self, outcome: Outcome) -> Outcome:
        """An outcome from a checkpoint, with its check made again."""
        if outcome.check is not None or outcome.estimate is None:
            return outcome
        sizes, penalised = self.magnitudes, self.settings.penalty is not None
        with np.errstate(all="ignore"):
            estimate, check, _ = verify(self.problem, outcome.estimate, sizes.theta, sizes.states, penalised)
            return with_check(self.problem, outcome, estimate, check)

    def _accurately(self, start: Start, budget: Budget) -> Outcome:
        alone = self.total == 1 or (self.total is None and not start.number and not start.near)
        timeline = self.problem.timeline
        small = alone and timeline.n * self.problem.count < FEW_SENSITIVITIES and len(timeline.start) <= MANY_PIECES
        integrator = Lsoda if small and not timeline.switching else native
        task = Task(self.problem, self.settings, self.magnitudes, integrator, Monitor(budget))
        return solve_accurately(task, start)
