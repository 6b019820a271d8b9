"""Telling whether a checkpoint is of the same problem."""

import hashlib
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from odefit import limits
from odefit.problem.doses import Regimen, spell_out
from odefit.problem.problem import Problem
from odefit.search.starts import Guess
from odefit.solvers.options import Settings
from odefit.symbolic.imported import LateEvent
from odefit.symbolic.priors import Density, Z


class Fingerprint(NamedTuple):
    """The digest of a problem in each version; and whether version 1's is `blind` to some of this problem."""

    first: str
    present: str
    blind: bool


def fingerprint(problem: Problem, settings: Settings, guess: Guess, starts: int | None, seed: int) -> Fingerprint:
    """Digests of everything that decides the starts and their results, by what it does and not by its name alone."""
    model, first = problem.model, _first_digest(problem, settings, guess, starts, seed)
    measured = problem.measurements
    noises = [series.noise for series in measured.series]
    described = [
        first,
        model._supports,
        [(term.expr, term.weight) for term in model._terms],
        [(noise.loss(Z), noise.transform(Z), noise.scale, noise.detection_limit, noise.positive) for noise in noises],
        [s.is_nonpositive for s in (*model.states, *model.parameters)],
        settings.penalty,
        None if guess.spline is None else guess.spline.coefficients.tolist(),
    ]
    # What the reprs of version 1 do not show.
    unseen = [
        *((k, measured.value[k]) for k in np.flatnonzero(measured.side > 0).tolist()),
        *((k, event.every, event.count) for k, event in enumerate(model._timed) if event.every),
        *(k for k, event in enumerate(model.events) if isinstance(event, LateEvent)),
        *_describe_doses(problem.timeline.doses),
        *(begins.tolist() for begins in problem.windows.begins.values()),
    ]
    described += unseen
    parts = (*model.priors, *noises, settings.solver or settings)
    blind = any(isinstance(part, Density) or not type(part).__module__.startswith("odefit.") for part in parts)
    return Fingerprint(first, hashlib.sha256(repr(described).encode()).hexdigest(), blind or bool(unseen))


def _describe_doses(doses: Sequence[Sequence[Regimen]]) -> Sequence[object]:
    """List each experiment's doses one by one, as format 2 does; or by their rows, if they are too many to list."""
    count = sum(regimen.count_doses(np.inf) for own in doses for regimen in own)
    return doses if count > limits.SCHEDULED_EVENTS.most else [spell_out(own) for own in doses]


def _first_digest(problem: Problem, settings: Settings, guess: Guess, starts: int | None, seed: int) -> str:
    """The digest of version 1, which must never change."""
    model, records, cells = problem.model, problem.data._records, problem.data._cells
    described = [
        model._declaration(),
        [(s.name, s.is_positive, s.is_nonnegative) for s in (*model.states, *model.parameters)],
        [term.loss(Z) for term in model._terms if term.loss],
        settings,
        starts,
        seed,
        records.labels,
        cells.names,
        {name: column.tolist() for name, column in records.extras.items()},
    ]
    digest = hashlib.sha256(re.sub(r" at 0x[0-9a-fA-F]+", "", repr(described)).encode())
    for array in (
        records.experiment,
        records.time,
        cells.row,
        cells.name,
        cells.value,
        cells.sd,
        cells.censored,
        guess.theta,
        guess.initial,
    ):
        digest.update(np.nan_to_num(np.asarray(array, dtype="<f8"), nan=-0.0).tobytes())
    return digest.hexdigest()
