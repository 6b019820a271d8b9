"""Integrating over one piece with LSODA, which chooses between stiff and non-stiff methods by itself."""

from collections.abc import Callable
from functools import lru_cache
from itertools import pairwise
from threading import get_ident
from typing import Any

import numpy as np

from odefit.arrays import Array
from odefit.codegen.dynamics import Dynamics, variational
from odefit.codegen.kernel import Call
from odefit.integration.hurrying import check_integration
from odefit.integration.odepack import odeint
from odefit.integration.records import IntegrationError

# The absolute tolerance is this share of the relative one times a state's size; a logarithm's relative one is this
# share of its absolute one. None is finer than the last.
ABSOLUTE_SHARE, LOG_SHARE, FINEST = 1e-4, 1e-3, 1e-14
# Near a singularity the steps shrink without end: in so many calls, time gains less than this share.
CALLS_PER_LOOK, STANDSTILL = 10_000, 1e-6
# Checking whether to stop costs a tenth of a small model's right-hand side, so it is done once in so many calls.
CALLS_PER_CHECK = 8


class Stepper:
    """Integrates z (the states or their logarithms), stacked with `width` columns of its sensitivities.

    It begins anew at the `cuts`, where the forcing jumps or is steep.
    """

    def __init__(self, dynamics: Dynamics, columns: tuple[int, ...], width: int) -> None:
        self.n = n = len(dynamics.states)
        self.width = width
        self.z, self.rates = np.zeros((2, n * (1 + width)))
        self.elapsed, self.setting = np.zeros(1), np.zeros(dynamics.flow[0].nnz_in(2))
        self.seeds, self.jacobian = np.zeros(width), np.zeros((n, n))
        arguments = [self.z, self.elapsed, self.setting]
        if width:
            self._rates = Call(variational(dynamics, columns, width), [*arguments, self.seeds], [self.rates])
        else:
            self._rates = Call(dynamics.flow[0], arguments, [self.rates])
        self._jacobian = Call(dynamics.flow[1], [self.z[:n], *arguments[1:]], [self.jacobian])
        rows, self._columns = np.indices((n, n))
        self._diagonals = rows - self._columns + n - 1
        self.calls, self.cuts = 0, np.empty(0)

    def stiffness(self, z: Array, elapsed: float) -> Array:
        """The Jacobian of the rates, as a band if there are sensitivities."""
        self.z[:], self.elapsed[0] = z, elapsed
        self._jacobian.run()
        if not self.width:
            return self.jacobian
        # Every column of the sensitivities has the states' Jacobian; the coupling between them can be left out.
        band = np.zeros((2 * self.n - 1, self.n))
        band[self._diagonals, self._columns] = self.jacobian
        return np.tile(band, 1 + self.width)

    def run(self, start: Array, times: Array, margin: float, *limits: Any) -> Array:
        """The stacked values at each of `times` after the first, where they are `start`."""
        self.calls, clock = 0, self.setting[-self.n - 3 : -self.n]
        if not len(self.cuts):
            return self._run(start, times, *limits)
        cuts, (origin, *outer), result = (
            np.r_[-np.inf, self.cuts, np.inf],
            clock.tolist(),
            np.empty((len(times), len(start))),
        )
        try:
            for low, high in pairwise(cuts):
                begin, end = max(low, times[0]), min(high, times[-1])
                # As in a piece, the right-hand side sees a time just inside, on the right side of each switch.
                clock[1:] = np.clip([origin + low + margin, origin + high - margin], *outer)
                result[(times >= begin) & (times <= end)] = start
                if end > begin + margin:
                    here = (times > begin + margin) & (times <= end)
                    *result_here, start = self._run(start, np.r_[begin, times[here], end], *limits)
                    result[here] = np.reshape(result_here, (-1, len(start)))
        finally:
            clock[1:] = outer
        return result[1:]

    def rates_at(self, values: Array, time: float) -> Array:
        """The stacked rates, in an array that the next call overwrites."""
        self.calls += 1
        self.z[:] = values
        self.elapsed[0] = time
        self._rates.run()
        return self.rates

    def _run(self, start: Array, times: Array, *limits: Any) -> Array:
        if not np.isfinite(self.rates_at(start, times[0])[: self.n]).all():
            raise IntegrationError("the right-hand side is not a number", times[0])
        return integrate(self.rates_at, self.stiffness, self.n - 1 if self.width else None, start, times, *limits)


def tolerances(log: Array, sizes: Array, tolerance: float) -> tuple[Array, Array]:
    """The relative and the absolute tolerance of each state, or of its logarithm where `log` is set."""
    relative = np.maximum(np.where(log, LOG_SHARE, 1.0) * tolerance, FINEST)
    return relative, np.where(log, 1.0, ABSOLUTE_SHARE * sizes) * tolerance


def integrate(
    rates: Callable[[Array, float], Array],
    stiffness: Callable[[Array, float], Array],
    band: int | None,
    start: Array,
    times: Array,
    rtol: Array,
    atol: Array,
    longest: float,
    most_calls: int,
) -> Array:
    """The values at each of `times` after the first. The Jacobian `stiffness` may be one with a `band`."""
    calls, mark, reached = 0, 0.0, times[0]

    def function(values: Array, time: float) -> Array:
        nonlocal calls, mark, reached
        calls, reached = calls + 1, time
        if calls % CALLS_PER_CHECK == 1:
            check_integration()
        if not calls % CALLS_PER_LOOK:
            if calls >= most_calls or time - mark <= STANDSTILL * time:
                raise IntegrationError("the solution explodes or needs too many steps", time)
            mark = time
        return rates(values, time)

    if not np.isfinite(start).all():
        raise IntegrationError("the right-hand side is not a number", times[0])
    limits = {"rtol": rtol, "atol": atol, "hmax": longest, "mxstep": most_calls, "tcrit": times[-1:]}
    values, report = odeint(function, start, times, Dfun=stiffness, full_output=True, ml=band, mu=band, **limits)
    if "successful" not in report["message"]:
        raise IntegrationError("the solution explodes or is not a number", reached)
    if not (sound := np.isfinite(values).all(axis=1)).all():
        raise IntegrationError("the solution is not a number", times[np.argmin(sound)])
    return np.asarray(values[1:])


@lru_cache(maxsize=64)
def _stepper(dynamics: Dynamics, columns: tuple[int, ...], width: int, _thread: int) -> Stepper:
    return Stepper(dynamics, columns, width)


def stepper(dynamics: Dynamics, columns: tuple[int, ...], width: int) -> Stepper:
    """A stepper that this thread has to itself."""
    return _stepper(dynamics, columns if width else (), width, get_ident())
