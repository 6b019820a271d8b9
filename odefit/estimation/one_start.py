"""One start, from its first guess to a verified outcome."""

import dataclasses
import time

import numpy as np

from odefit.arrays import Array
from odefit.collocation.mesh import Mesh, Spline
from odefit.collocation.program import Collocation
from odefit.collocation.refinement import floor_for, following, interval_errors, remeshed, too_fine
from odefit.collocation.splines import RadauSpline, first_mesh
from odefit.estimation.continuation import LOOSE, WORKING_LEVEL, Descent, Exhausted, levels
from odefit.estimation.first_curves import first_spline, first_states
from odefit.estimation.hard_solvers import solve_hard
from odefit.estimation.magnitudes import Magnitudes
from odefit.estimation.records import Check, Estimate, Outcome, Settings, Start, Status
from odefit.estimation.standing import Standing
from odefit.estimation.verification import AIMED_GAP, resolved_sizes, verdict, verify
from odefit.problem.design import NOWHERE, Places
from odefit.problem.problem import Problem
from odefit.problem.program import Program
from odefit.simulation.integration import Integrator, Nodes
from odefit.simulation.stepping import IntegrationError
from odefit.solvers.least_squares import Minimum
from odefit.solvers.options import GaussNewton, Ipopt, Shooting
from odefit.solvers.shooting import ShootingProgram, segment_starts

# The first noise scales, as a share of the data's spread.
FIRST_NOISE = 0.3
# Until the penalty is at its working level, the mesh need only be good to this.
ROUGH_TOLERANCE = 1e-2
FINEST_TOLERANCE, SETTLED = 1e-11, 0.03


class Interrupted(KeyboardInterrupt):
    """Ctrl-C, with what the running start had reached."""

    def __init__(self, outcome: Outcome) -> None:
        super().__init__()
        self.outcome = outcome


class Run:
    """The state of one start. `allowance` is the work that it may do, in nominal seconds."""

    def __init__(
        self, problem: Problem, settings: Settings, magnitudes: Magnitudes, start: Start, allowance: float
    ) -> None:
        self.problem, self.settings, self.magnitudes, self.start = problem, settings, magnitudes, start
        self.design, self.penalty, self.descent = problem.design, settings.penalty, Descent(allowance)
        choice = settings.spline
        self.adaptive = isinstance(choice, RadauSpline) and choice.intervals is None
        self.tolerance = choice.tolerance if isinstance(choice, RadauSpline) else 1e-4
        self.logs = problem.logs & (self.penalty is None)
        self.theta, self.sizes = start.theta, magnitudes.states
        largest = problem.measurements.largest
        self.factors = (
            np.ones(len(largest)) if self.penalty else FIRST_NOISE * largest if start.factors is None else start.factors
        )
        self.watched, self.trouble, self.broken = NOWHERE, "", np.empty(0, dtype=int)
        self.objective, self.method = np.nan, ""
        self.estimate: Estimate | None = None
        self.check: Check | None = None

    def outcome(self) -> Outcome:
        """Run the start. Whatever goes wrong with the numbers becomes a failed outcome."""
        began, interrupted = time.perf_counter(), False
        with np.errstate(all="ignore"):
            try:
                self._solve()
            except Exhausted:
                self._salvage("it needed more work than a start is allowed")
            except (FloatingPointError, IntegrationError, np.linalg.LinAlgError) as error:
                self._salvage(str(error))
            except KeyboardInterrupt:
                interrupted = True
                self._salvage("interrupted")
        if interrupted:
            status, message = Status.INTERRUPTED, "Interrupted before the solver had converged."
        elif self.check is None:
            status, message = (
                Status.NOT_INTEGRABLE,
                (
                    f"The model cannot be evaluated at the first guess: {self.trouble}. Check the equations and the "
                    "initial values, or give a guess or bounds."
                ),
            )
        else:
            status, message = verdict(self.problem, self.check, self.trouble, self.broken, self.penalty is not None)
        objective = self.objective if self.penalty or self.check is None else self.check.objective
        history = np.array(self.descent.history).reshape(-1, 4)
        start = dataclasses.replace(self.start, spline=None)
        outcome = Outcome(
            start,
            status,
            message,
            self.estimate,
            self.check,
            objective,
            history,
            self.descent.effort,
            time.perf_counter() - began,
            self.method,
            self.theta,
            len(history),
        )
        if interrupted:
            raise Interrupted(outcome)
        return outcome

    def _solve(self) -> None:
        start, solver, model = self.start, self.settings.solver, self.problem.model
        constrained = any(constraint.weight is None for constraint in model._constraints)
        if solver is None and constrained:
            solver = Ipopt()
        spline, level = start.spline, start.level
        if start.kind == "shooting" or isinstance(solver, Shooting):
            alone = isinstance(solver, Shooting) or (solver is None and self.adaptive)
            spline = self._shoot(spline, solver.segments if isinstance(solver, Shooting) else 1, alone)
            if alone:
                return
            level = WORKING_LEVEL
        mesh = first_mesh(self.settings.spline, self.design, self.problem.places)
        if spline is None:
            spline = first_spline(self.problem, start, mesh, self.logs)
        elif not self.adaptive or type(spline.mesh) is not type(mesh) or spline.mesh.degree != mesh.degree:
            spline = spline.on(mesh, self.logs & spline.logs)
        else:
            spline = spline.on(spline.mesh, self.logs & spline.logs)
        spline = self._collocate(spline, level, None if isinstance(solver, GaussNewton) else solver)
        if self.design.rough and self.penalty is None:
            self._shoot(spline, 1, True)

    def _program(self, spline: Spline, floor: float, watched: Places) -> tuple[Collocation, Array]:
        self.sizes = spline.sizes(self.sizes)
        program = Collocation(self.problem, spline, self.magnitudes.theta, self.sizes, watched, floor)
        return program, self._adopt(program, program.pack(self.theta, spline))

    def _adopt(self, program: Program, x: Array) -> Array:
        program.set_factors(self.factors)
        program.rounding = 0.1 if program.cornered else program.rounding
        self.descent.adopt(program, x)
        return x

    def _weigh(self, program: Collocation, x: Array, level: float, penalty: float | None = None) -> None:
        self.descent.penalty = penalty or self.penalty
        # While the spline is free to pass through the data, a free noise scale would collapse.
        program.held[program.banded :] = self.problem.noise_only & (self.penalty is not None or level < WORKING_LEVEL)
        if self.penalty is None:
            program.weigh(x, level)
        else:
            program.penalise(x, penalty or self.penalty, level)

    def _finer(self, spline: Spline, tolerance: float, least: float) -> Spline | None:
        """The spline on a better mesh, if it needs one."""
        if not self.adaptive or not len(spline.mesh):
            return None
        errors = interval_errors(self.design, self.theta, spline, spline.sizes(self.sizes), tolerance)
        if errors.max() <= tolerance:
            return None
        mesh = remeshed(self.design, spline.mesh, errors, tolerance, least)
        same = len(mesh) == len(spline.mesh) and least == 1
        return None if same or too_fine(self.design, mesh) else spline.on(mesh, spline.logs)

    def _approach(self, spline: Spline, level: float) -> tuple[Spline, Collocation | None]:
        """Raise the penalty stage by stage, to just below its last value."""
        # While the path is only a guess, positive states are held so at every node.
        program, x = self._program(spline, 1.0, spline.mesh.nodes if self.penalty is None else NOWHERE)
        last = WORKING_LEVEL if self.penalty is None else program.level_of(x, self.penalty)
        hard_going = False
        for stage in list(levels(level, last))[:-1]:
            self._weigh(
                program, x, *((stage,) if self.penalty is None else (WORKING_LEVEL, self.penalty * stage / last))
            )
            found = self.descent.minimise(program, x, LOOSE, 40)
            x, cost = found.x, program.terms(found.r)[0]
            self.theta, spline = program.theta(x), program.spline(x)
            # Once the equations cost next to nothing, a higher penalty changes little more.
            slack, hard_going = (cost[program.hard].sum() / cost[program.data].sum(), hard_going or bool(found.trouble))
            if self.penalty is None and stage > level and slack < SETTLED and not hard_going:
                break
            if 0.01 <= stage < last / 40 and (finer := self._finer(spline, max(ROUGH_TOLERANCE, self.tolerance), 1.0)):
                program, x = self._program(spline := finer, 1.0, spline.mesh.nodes if self.penalty is None else NOWHERE)
        if hard_going and self.penalty is None:
            # The long way down a narrow valley is cheapest on the rough mesh, and at a moderate penalty.
            self._weigh(program, x, stage)
            x = self.descent.minimise(program, x, 1e-6, 300).x
            self.theta, spline = program.theta(x), program.spline(x)
        return spline, program if self.penalty else None

    def _collocate(self, spline: Spline, level: float, solver: object) -> Spline:
        self.method, program = "Gauss-Newton", None
        if level < WORKING_LEVEL:
            spline, program = self._approach(spline, level)
            spline = self._finer(spline, self.tolerance, 0.5) or spline
        level, gap = WORKING_LEVEL, np.inf
        for attempt in range(14):
            if program is None or program.mesh is not spline.mesh or attempt:
                program, _ = self._program(spline, min(floor_for(self.tolerance), 0.1), self.watched)
            built, x = program, program.pack(self.theta, spline)
            self._weigh(built, x, level)

            def reweigh(x: Array, level: float, built: Collocation = built) -> None:
                self._weigh(built, x, level)

            # IPOPT takes over as soon as the equations nearly hold, unless the constraints need care.
            drift = 0.1 * self.tolerance if solver is None else max(1e-3, self.tolerance)
            found, self.broken = self.descent.tighten(built, x, drift, reweigh, self.penalty is None)
            spline, level = self._accept(built, found), min(built.level, 1e4)
            if (
                not found.trouble
                and not len(self.broken)
                and (finer := self._finer(spline, self.tolerance, 0.5 if attempt < 2 else 1.0))
            ):
                spline = finer
                if attempt < 13:
                    continue
            if solver is not None and not len(self.broken):
                self.method = "IPOPT" if isinstance(solver, Ipopt) else type(solver).__name__
                hard, self.broken = solve_hard(solver, built, found.x, self.descent, self.penalty)
                if not (hard.trouble and self.settings.solver is None):
                    spline = self._accept(built, hard)
            check, held = self._verify(spline)
            if self.trouble or len(self.broken):
                break
            excess = (
                0.0
                if self.penalty
                else 100.0
                if check.failure
                else max(check.gap / AIMED_GAP, held.blur, 4.0 * (not check.accurate))
            )
            watching = len(held.watch) > 0 and (self.penalty is None or solver is not None)
            # A gap that a much finer mesh has not narrowed is not the mesh's doing.
            hopeless = self.tolerance <= FINEST_TOLERANCE or (excess > 0.8 * gap and self.tolerance < 1e-6)
            if not watching and (excess <= 1 or hopeless or (not self.adaptive and attempt > 1)):
                break
            self.watched += held.watch
            if excess > 1:
                gap, self.tolerance = (excess, max(self.tolerance / np.clip(3 * excess, 5, 300), FINEST_TOLERANCE))
                spline = self._finer(spline, self.tolerance, 1.0) or spline
        return spline

    def _accept(self, program: Collocation, found: Minimum) -> Spline:
        self.theta, self.factors, self.trouble = program.theta(found.x), program.factors, found.trouble
        self.objective = float(program.terms(found.r)[0][~program.hard].sum())
        return program.spline(found.x)

    def _verify(self, spline: Spline, nodes: Nodes | None = None) -> tuple[Check, Standing]:
        estimate = Estimate(self.theta, spline, self.factors)
        self.estimate, self.check, held = verify(
            self.problem, estimate, self.magnitudes.theta, self.sizes, free_noise=self.penalty is None, nodes=nodes
        )
        self.descent.spent += 2e-3 * len(self.design.start) + 2e-5 * spline.coefficients.size
        return self.check, held

    def _shoot(self, spline: Spline | None, segments: int, alone: bool) -> Spline:
        """Fit by shooting: to the end if `alone`, and otherwise just far enough to give a first spline."""
        problem, design = self.problem, self.design
        self.method = "Shooting"
        nodes = segment_starts(design, segments)
        states = first_states(problem, self.start, nodes) if spline is None else spline(nodes)
        states = np.where(problem.logs[nodes.piece] & ~(states > 0), 1e-3 * self.sizes, states)
        choice = self.settings.spline if self.adaptive else RadauSpline()
        mesh, level = (first_mesh(choice, design, problem.places), WORKING_LEVEL if segments == 1 or spline else 0.03)
        for attempt in range(12):
            tolerance = 1e-9 if attempt or (spline is not None and self.start.kind == "warm") or design.rough else 1e-6
            integrator = Integrator(
                design,
                resolved_sizes(problem, self.sizes),
                min(tolerance, max(1e-4 * self.tolerance, 1e-12) if attempt > 1 else 1.0),
                50_000 * (1 + 9 * (attempt > 0)),
            )
            program = ShootingProgram(
                problem, nodes, mesh.points, self.magnitudes.theta, self.sizes, self.watched, integrator
            )
            x = self._adopt(program, program.pack(self.theta, states))
            if spline is None:
                x = _tamed(program, x)
            for stage in levels(level, WORKING_LEVEL):
                program.weigh(x, stage)
                if stage < WORKING_LEVEL:
                    x = self.descent.minimise(program, x, LOOSE, 40).x
            found, self.broken = self.descent.tighten(
                program, x, max(1e-3 * self.tolerance, 30 * program.precision), program.weigh, self.penalty is None
            )
            self.theta, self.factors, self.trouble, level = (
                program.theta(found.x),
                program.factors,
                found.trouble,
                WORKING_LEVEL,
            )
            begun = program.beginnings(found.x)
            spline = self._simulated(begun, mesh, self.tolerance if tolerance < 1e-6 or not alone else None)
            states, mesh, self.sizes = begun.states, spline.mesh, spline.sizes(self.sizes)
            if not alone:
                break
            if tolerance == 1e-6 and not len(self.broken):
                continue
            check, held = self._verify(spline)
            refine = (check.gap > AIMED_GAP or not check.accurate) and self.tolerance > FINEST_TOLERANCE
            if self.trouble or len(self.broken) or check.failure or not (refine or len(held.watch)):
                break
            self.watched += held.watch
            if refine:
                self.tolerance = max(self.tolerance / np.clip(3 * check.gap / AIMED_GAP, 10, 1e3), FINEST_TOLERANCE)
        assert spline is not None
        return spline

    def _simulated(self, nodes: Nodes, mesh: Mesh, tolerance: float | None) -> Spline:
        integrator = Integrator(self.design, resolved_sizes(self.problem, self.sizes), 1e-10 if tolerance else 1e-6)
        spline = following(
            self.design, lambda places: integrator.states(self.theta, nodes, places), mesh, self.problem.logs, tolerance
        )
        self.descent.spent += 4e-6 * integrator.calls
        return spline

    def _salvage(self, trouble: str) -> None:
        """Verify wherever the solver had got to."""
        self.trouble, self.estimate, self.check = trouble, None, None
        if self.descent.latest is None:
            return
        program, x = self.descent.latest
        self.theta, self.factors = program.theta(x), program.factors
        try:
            if isinstance(program, Collocation):
                self._verify(program.spline(x))
            elif isinstance(program, ShootingProgram) and self.descent.history:
                self._verify(
                    self._simulated(
                        program.beginnings(x), first_mesh(RadauSpline(), self.design, self.problem.places), None
                    )
                )
        except IntegrationError:
            pass


def _tamed(program: ShootingProgram, x: Array) -> Array:
    """Shrink first parameters under which the solution explodes; first those that may have either sign."""
    theta, states = program.theta(x), program.beginnings(x).states
    signless = ~program.parameters.log & (program.lower < 0) & (program.upper > 0)
    for shrunk in (signless, signless, True, True):
        if np.isfinite(program.values(x)).all():
            break
        theta = np.where(shrunk & ~program.problem.noise_only, theta / 30, theta)
        x = program.pack(theta, states)
    return x
