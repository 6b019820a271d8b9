"""What happens at an instant: events, boluses, and the beginnings and ends of infusions."""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import sympy as sp

from odefit.arrays import Array, groups
from odefit.data.table import Records
from odefit.errors import DataError, ModelError, listed
from odefit.problem.inputs import Course
from odefit.symbolic.imported import LateEvent
from odefit.symbolic.model import Model
from odefit.symbolic.parts import Dose, Event, When

Changes = Mapping[sp.Symbol, sp.Expr]
MOST_REPEATS = 100_000
# With an estimated lag or duration, so many of the doses before one at steady state may still be arriving.
OVERLAPPING = 2
BACKWARDS = (
    "a dose has a negative lag or duration, or the estimated time of a repeating event is too early, or a dose with "
    f"SS takes over {OVERLAPPING + 1} intervals to arrive"
)
# NONMEM's RATE for a duration that the model gives.
_MODELLED = -2


@dataclass(frozen=True)
class Flow:
    """Infusions into a state add `factor` times an input of their own to its rate."""

    state: sp.Symbol
    factor: sp.Expr

    @property
    def symbol(self) -> sp.Symbol:
        """That input."""
        return sp.Symbol(f"the infusions of {self.factor} into {self.state}")


@dataclass(frozen=True)
class Mark:
    """At `time` plus `shift`, the states undergo `changes`, or the input of a `flow` changes by `step`.

    Of a sample and a dose at one time, the one of lower `order` comes first: a dose's is its row. `waits` are the
    spans of time that may not be negative, such as a dose's lag. One that `parts` begins a piece though it changes
    nothing. Where one `steadies`, the path begins anew from a periodic steady state.
    """

    time: float
    shift: sp.Expr
    changes: Changes = field(default_factory=dict)
    flow: Flow | None = None
    step: float = 0.0
    order: float = -1.0
    waits: tuple[sp.Expr, ...] = ()
    parts: bool = False
    steadies: bool = False


class Given(NamedTuple):
    """One dose of the table. An additional one has an infinite `order`, so that a sample at its time is a trough.

    `steady` is the interval at which it has been given for ever, or 0; one of no amount has been infused for ever.
    The next such dose ends it, at the time `until`. One that is `repeating` stands for any of those intervals.
    """

    time: float
    amount: float
    compartment: str
    rate: float
    duration: float
    order: float
    steady: float = 0.0
    until: float = math.inf
    repeating: bool = False


def doses_given(model: Model, records: Records) -> tuple[tuple[Given, ...], ...]:
    """Each experiment's doses, with the additional ones spelled out."""
    doses, found = records.doses, [list[Given]() for _ in records.labels]
    modelled = (doses.rate == _MODELLED).any()
    constant = (doses.steady != 0) & (doses.amount == 0) & (doses.rate > 0) & (doses.interval == 0)
    causes = {
        "has an SS other than 0 or 1, which is not supported. Write the earlier doses with II and ADDL": ~np.isin(
            doses.steady, (0, 1)
        ),
        "has SS, and so needs an II above zero; or, for a constant infusion, a RATE with no AMT and no II": (
            (doses.steady != 0) & (doses.interval <= 0) & ~constant
        ),
        "has a negative RATE. Only -2 is supported, for the duration of an odefit.Dose": (doses.rate < 0)
        & (doses.rate != _MODELLED),
        "has a RATE, but no amount. Give its AMT": (doses.rate != 0) & (doses.amount == 0) & ~constant,
        "has both a RATE and a duration, or a negative duration. Keep one": (doses.duration < 0)
        | ((doses.rate > 0) & (doses.duration > 0)),
        f"needs a whole ADDL of at most {MOST_REPEATS:,}, and an II above zero": ~np.isin(
            doses.additional, range(MOST_REPEATS)
        )
        | ((doses.additional > 0) & (doses.interval <= 0)),
        "comes before the model's start. Move start, or leave it out": records.time[doses.row] < _start(model),
    }
    for cause, bad in causes.items():
        if bad.any():
            raise DataError(f"The dose in {records.where(doses.row[bad])} {cause}.")
    for k, row in enumerate(doses.row.tolist()):
        route, rate = _route(model, doses.compartment[k], records.where([row])), float(doses.rate[k])
        if rate == _MODELLED and route.duration is None:
            raise DataError(f"The dose in {records.where([row])} has RATE -2. Declare doses=Dose(state, duration=...).")
        # Where no row asks for the model's duration by its code, every row without one of its own gets it.
        rate = _MODELLED if route.duration is not None and not (modelled or rate or doses.duration[k]) else rate
        own = float(doses.amount[k]), doses.compartment[k], rate, float(doses.duration[k])
        time, steady = float(records.time[row]), math.inf if constant[k] else float(doses.steady[k] * doses.interval[k])
        found[records.experiment[row]] += [
            Given(time, *own, row, steady),
            *(Given(time + j * doses.interval[k], *own, math.inf) for j in range(1, int(doses.additional[k]) + 1)),
        ]
    return tuple(map(_ended, found))


def _ended(doses: list[Given]) -> tuple[Given, ...]:
    """As in NONMEM, a dose at steady state cancels what is left of those listed before it."""
    kept, until = [], math.inf
    for dose in reversed(doses):
        if dose.time < until:
            kept.append(dose._replace(until=until) if until < math.inf else dose)
            until = dose.time if dose.steady else until
    return tuple(reversed(kept))


def _start(model: Model) -> float:
    return -math.inf if model.start is None else model.start


def _route(model: Model, compartment: str, where: str = "") -> Dose:
    routes = model._routes
    if None in routes or compartment in routes or (not compartment and len(routes) == 1):
        return routes.get(None) or routes.get(compartment) or next(iter(routes.values()))
    raise DataError(
        f"The dose in {where} has {f'CMT {compartment}' if compartment else 'no CMT'}, and the model's doses= has "
        f"{listed(routes)}. Add it there, or correct the table."
    )


@lru_cache(maxsize=4096)
def _added(state: sp.Symbol, fraction: sp.Expr, amount: float) -> Changes:
    return {state: state + fraction * amount}


def dose_marks(model: Model, doses: Sequence[Given]) -> Iterator[Mark]:
    """The marks of some doses. As in NONMEM, a fraction shortens an infusion of a given rate, and slows any other."""
    known: dict[str, list[sp.Expr]] = {}
    for dose in doses:
        route = _route(model, dose.compartment)
        if dose.compartment not in known:
            known[dose.compartment] = [
                model._known(each) for each in (route.lag, route.fraction, route.duration or sp.S.One)
            ]
        own = _dose_marks(dose, route.state, *known[dose.compartment]) if dose.amount else []
        if dose.steady and not dose.repeating:
            yield Mark(dose.time, sp.S.Zero, order=dose.order, parts=True, steadies=True)
            yield Mark(dose.time, sp.S.Zero, order=dose.order, parts=True)
        if dose.repeating and not dose.amount and dose.rate:
            yield Mark(dose.time, sp.S.Zero, flow=Flow(route.state, sp.S.One), step=dose.rate)
        if dose.steady and own:
            own = [*_left_over(own, dose.steady), *own]
        yield from own if dose.until == math.inf else (_cut_off(mark, dose.until - dose.time) for mark in own)


def _dose_marks(dose: Given, state: sp.Symbol, lag: sp.Expr, fraction: sp.Expr, duration: sp.Expr) -> list[Mark]:
    if not (dose.rate or dose.duration):
        order = dose.order if lag.is_zero else math.inf
        return [Mark(dose.time, lag, _added(state, fraction, dose.amount), order=order, waits=(lag,))]
    if dose.rate > 0:
        flow, level, length = Flow(state, sp.S.One), dose.rate, fraction * (dose.amount / dose.rate)
    elif dose.duration:
        flow, level, length = Flow(state, fraction), dose.amount / dose.duration, sp.Float(dose.duration)
    else:
        flow, level, length = Flow(state, fraction / duration), dose.amount, duration
    begins = Mark(dose.time, lag, flow=flow, step=level)
    return [begins, Mark(dose.time, lag + length, flow=flow, step=-level, waits=(lag, length))]


def _left_over(marks: list[Mark], interval: float) -> Iterator[Mark]:
    """What is still to come of the doses before one at steady state."""
    last = marks[-1].shift
    count = math.floor(last / interval) if last.is_number else OVERLAPPING
    for mark, j in itertools.product(marks, range(1, count + 1)):
        shift, changes = _clipped(mark.shift - j * interval, tuple(mark.changes.items()), 0.0, math.inf)
        yield replace(mark, shift=shift, changes=changes, order=math.inf, waits=((count + 1) * interval - last,))


def _cut_off(mark: Mark, after: float) -> Mark:
    shift, changes = _clipped(mark.shift, tuple(mark.changes.items()), -math.inf, after)
    return replace(mark, shift=shift, changes=changes)


@lru_cache(maxsize=4096)
def _clipped(shift: sp.Expr, changes: tuple[Any, ...], low: float, high: float) -> tuple[sp.Expr, Changes]:
    """A mark's shift, held between two times, and its changes, which it makes only if it lies there by itself."""
    inside = shift >= low if high == math.inf else shift < high
    kept = {y: sp.Piecewise((new, inside), (y, True)) for y, new in changes if inside is not sp.false}
    return sp.Max(shift, low) if high == math.inf else sp.Min(shift, high), kept


def event_marks(event: Event, time: sp.Expr, changes: Changes, first: float, end: float) -> Iterator[Mark]:
    """The marks of an event up to `end`, if it begins no earlier than `first`."""
    count = 1 if event.every is None else min(math.floor((end - first) / event.every) + 1, event.count or math.inf)
    if count > MOST_REPEATS:
        raise ModelError(
            f"An event every {event.every:g} happens {count:,} times up to time {end:g}, and the limit is "
            f"{MOST_REPEATS:,}. Check its unit, give it a count=, or write it as a rate."
        )
    # Repeats that began before `first` would run out before the end.
    waits = (time - first,) if event.every else ()
    order = math.inf if isinstance(event, LateEvent) else -1.0
    return (Mark(k * (event.every or 0.0), time, changes, order=order, waits=waits) for k in range(int(count)))


def applies(event: Event | When, label: Any) -> bool:
    """Whether an event happens in an experiment."""
    return event.experiments is None or any(str(each) == str(label) or each == label for each in event.experiments)


def flow_course(times: Array, steps: Array) -> Course:
    """The input of a flow, from its steps."""
    order = np.argsort(times, kind="stable")
    times, steps = np.r_[-np.inf, times[order]], np.r_[0.0, steps[order]]
    # Counting the infusions that run leaves no rounding behind when the last one ends.
    levels = np.where(np.cumsum(np.sign(steps)) > 0, np.cumsum(steps), 0.0)
    last = np.array([own[-1] for _, own in groups(np.unique(times, return_inverse=True)[1])])
    return Course(times[last], levels[last], np.full(len(last), -1))
