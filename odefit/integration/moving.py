"""Events and doses whose times hold estimated parameters.

For one theta they are ordinary marks at known times, which part the timeline's pieces. Their sensitivities are exact
all the same: an event g that comes later by d leaves the states g + d (g_y f(y) + g_t - f(g)) behind, and that term is
written into its changes, with d the shift less its present value. It is zero, and its derivative is the jump.
"""

import copy
from functools import lru_cache

import numpy as np
import sympy as sp

from odefit.arrays import Array
from odefit.codegen.derivatives import jacobian
from odefit.codegen.dynamics import Dynamics
from odefit.codegen.kernel import kernel
from odefit.problem.inputs import constant
from odefit.problem.marks import Changes, Flow, Mark, flow_course
from odefit.problem.places import Places
from odefit.problem.timeline import Timeline
from odefit.symbolic.expressions import symbols_in


def _present(shift: sp.Expr) -> sp.Symbol:
    return sp.Symbol(f"the present {shift}")


@lru_cache(maxsize=4096)
def _with_jump(
    dynamics: Dynamics, time: sp.Symbol, shift: sp.Expr, changed: tuple[tuple[sp.Symbol, sp.Expr], ...]
) -> Changes:
    states, changes = dynamics.states, dict(changed)
    after = [changes.get(y, y) for y in states]
    drifts = [-rate.xreplace(changes) for rate in dynamics.rhs]
    for (i, j), slope in jacobian(after, (*states, time)).items():
        drifts[i] += slope * (*dynamics.rhs, 1)[j]
    moved = {y: new + (shift - _present(shift)) * drift for y, new, drift in zip(states, after, drifts, strict=True)}
    return {y: new for y, new in moved.items() if new != y}


@lru_cache(maxsize=4096)
def _flow_jump(flow: Flow, shift: sp.Expr, step: float) -> Changes:
    return {flow.state: flow.state - (shift - _present(shift)) * flow.factor * step}


class Placed:
    """A `timeline` whose moving marks are at their times for one theta, unless one would run `backwards`."""

    def __init__(self, outer: Timeline, theta: Array) -> None:
        self._outer, self.timeline = outer, (inner := copy.copy(outer))
        marks = [(e, mark) for e, own in enumerate(outer.moving) for mark in own]
        shifts = list(dict.fromkeys(each for _, mark in marks for each in (mark.shift, *mark.waits)))
        symbols = tuple(sorted(symbols_in(shifts), key=str))
        values = kernel(tuple(shifts), (), symbols)(outer.values(symbols, theta, outer.first, outer.starts))
        column = {shift: k for k, shift in enumerate(shifts)}
        self.backwards = any(values[e, column[wait]] < 0 for e, mark in marks for wait in mark.waits)
        experiment = np.array([e for e, _ in marks])
        times = np.array([mark.time + values[e, column[mark.shift]] for e, mark in marks])
        inner.inputs, inner.cache, inner.moving, inner.steadied = dict(outer.inputs), {}, (), outer.steadied[:0]
        for shift, own in zip(shifts, values.T, strict=True):
            inner.inputs[_present(shift)] = [*map(constant, own)]
        for flow in {mark.flow for _, mark in marks if mark.flow is not None}:
            steps = np.array([mark.step if mark.flow == flow else 0.0 for _, mark in marks])
            mine = [(experiment == e) & (steps != 0) for e in range(len(outer.labels))]
            inner.inputs[flow.symbol] = [
                flow_course(np.r_[known[0], times[own]], np.r_[known[1], steps[own]])
                for own, known in zip(mine, outer.flows[flow], strict=True)
            ]
        within = (times >= outer.starts[experiment] - outer.margin) & (times <= outer.ends[experiment] + outer.margin)
        places = outer.locate(experiment[within], times[within])
        order = np.argsort(places.keys, kind="stable")
        self._marks, chosen = places[order], np.flatnonzero(within)[order]
        self._split([self._changes(marks[k][1]) for k in chosen])

    def _changes(self, mark: Mark) -> Changes:
        if self._outer.by_differences:
            return mark.changes
        if mark.flow is not None:
            return _flow_jump(mark.flow, mark.shift, mark.step)
        return _with_jump(self._outer.dynamics, self._outer.model.time, mark.shift, tuple(mark.changes.items()))

    def _split(self, changes: list[Changes]) -> None:
        outer, inner, marks = self._outer, self.timeline, self._marks
        count = len(outer.start)
        order = np.lexsort((np.r_[np.full(count, -1.0), marks.tau], np.r_[:count, marks.piece]))
        piece, self._offset = np.r_[:count, marks.piece][order], np.r_[np.zeros(count), marks.tau][order]
        every = [*outer.changes, *changes]
        stops = np.where(np.diff(piece, append=-1) == 0, np.roll(self._offset, -1), outer.length[piece])
        inner.start, inner.length = outer.start[piece] + self._offset, stops - self._offset
        inner.length[inner.length <= outer.margin] = 0.0
        inner.changes, inner.order = [every[k] for k in order], np.full(len(piece), -1.0)
        inner.experiment, inner.resting, inner.endless = (
            each[piece] for each in (outer.experiment, outer.resting, outer.endless)
        )
        inner.first = np.searchsorted(piece, outer.first)
        inner.last = np.r_[inner.first[1:], len(piece)] - 1

    def places(self, places: Places) -> Places:
        """The same places. One at a moving mark is after it, unless a piece begins there."""
        reach = Places(places.piece, np.where(places.tau > 0, places.tau + self._outer.margin, -1.0))
        piece = places.piece + np.searchsorted(self._marks.keys, reach.keys, side="right")
        return Places(piece, np.clip(places.tau - self._offset[piece], 0.0, self.timeline.length[piece]))


def placed(timeline: Timeline, theta: Array) -> Placed:
    """The timeline for one theta. A solver asks for the same one several times in a row."""
    if timeline.cache.get("placed", (None,))[0] != theta.tobytes():
        timeline.cache["placed"] = theta.tobytes(), Placed(timeline, theta)
    return timeline.cache["placed"][1]
