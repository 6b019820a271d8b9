"""The normal equations of a Gauss-Newton step, by banded Cholesky and a Schur complement.

With the path's unknowns first, ``H = J' C J = [[B, E], [E', F]]`` and B is banded. If ``B = L L'`` and
``Y = inv(L) E``, the step in theta minimises a small dense quadratic with matrix ``F - Y' Y``, within its
bounds, and the step in the path follows by substitution.
"""

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from odefit.arrays import Array


class NormalEquations:
    """``J' C J`` in parts, to be factorised with any damping."""

    def __init__(
        self, jacobian: sparse.csr_array, curvature: Array, banded: int, extra: Array | None = None
    ) -> None:
        scaled = sparse.csr_array(
            (
                jacobian.data * np.repeat(np.sqrt(curvature), np.diff(jacobian.indptr)),
                jacobian.indices,
                jacobian.indptr,
            ),
            shape=jacobian.shape,
        )
        normal = scaled.T.tocsr() @ scaled
        size, cut = normal.shape[0], normal.indptr[banded]
        rows = np.repeat(np.arange(size), np.diff(normal.indptr))
        below = np.flatnonzero(normal.indices[:cut] <= rows[:cut])
        offsets = rows[below] - normal.indices[below]
        self.band = np.zeros((offsets.max(initial=0) + 1, banded), order="F")
        self.band[offsets, normal.indices[below]] = normal.data[below]
        border = np.zeros((size - banded, size))
        border[rows[cut:] - banded, normal.indices[cut:]] = normal.data[cut:]
        self.border, self.corner = (
            np.asfortranarray(border[:, :banded].T),
            border[:, banded:] + (0 if extra is None else extra),
        )
        self.banded = banded
        count, width = size - banded, len(self.band)
        self.effort = (
            3e-4
            + 2e-8 * normal.nnz
            + 3e-10 * banded * width * (width + count)
            + 3e-11 * count**2 * (banded + count)
        )

    def factorise(self, damping: Array) -> "Factors":
        """Factorise with `damping` added to the diagonal; raise LinAlgError if that is not enough."""
        return Factors(self, damping)


class Factors:
    """A factorisation, for steps from any gradient."""

    def __init__(self, equations: NormalEquations, damping: Array) -> None:
        self.banded = equations.banded
        band = equations.band.copy(order="F")
        band[0] = band[0] * (1 + 1e-15) + damping[: self.banded]
        self.lower, failed = lapack.dpbtrf(band, lower=1, overwrite_ab=1)
        if failed:
            raise np.linalg.LinAlgError("The band is not positive definite.")
        self.coupling = self._solve(equations.border, "N") if equations.border.size else equations.border
        self.undamped = equations.corner - self.coupling.T @ self.coupling
        # Rounding in the subtraction is relative to the corner, so that much damping is always there.
        self.schur = self.undamped + np.diag(damping[self.banded :] + 1e-14 * np.diag(equations.corner))
        if not np.isfinite(self.schur).all():
            raise np.linalg.LinAlgError("The Schur complement is not finite.")

    def _solve(self, right: Array, transposed: str) -> Array:
        return np.asarray(lapack.dtbtrs(self.lower, right, uplo="L", trans=transposed)[0])

    def reduce(self, gradient: Array) -> tuple[Array, Array]:
        """The path's part after forward substitution, and the gradient in theta with the path following it."""
        forward = self._solve(gradient[: self.banded, None], "N")[:, 0]
        return forward, gradient[self.banded :] - self.coupling.T @ forward

    def expand(self, forward: Array, change: Array) -> Array:
        """The whole step that goes with a change of theta."""
        return np.concatenate([-self._solve((forward + self.coupling @ change)[:, None], "T")[:, 0], change])

    def step(self, gradient: Array, lower: Array, upper: Array) -> Array:
        """The step that minimises the damped model, with its part in theta between `lower` and `upper`."""
        forward, reduced = self.reduce(gradient)
        return self.expand(forward, within_box(self.schur, reduced, lower, upper))


def _solved(matrix: Array, right: Array) -> Array:
    _, solution, failed = lapack.dposv(matrix, right, lower=1)
    if failed:
        raise np.linalg.LinAlgError("The Schur complement is not positive definite.")
    return np.asarray(solution)


def within_box(matrix: Array, gradient: Array, lower: Array, upper: Array) -> Array:
    """Minimise ``g'p + p'Hp/2`` within a box around zero, by projected Newton steps."""
    p, value = np.zeros(len(gradient)), 0.0
    for _ in range(30):
        slope = gradient + matrix @ p
        free = ~(((p <= lower) & (slope >= 0)) | ((p >= upper) & (slope <= 0)))
        direction = np.zeros(len(p))
        while free.any():
            direction[:] = 0.0
            direction[free] = -_solved(matrix if free.all() else matrix[np.ix_(free, free)], slope[free])
            outward = ((p <= lower) & (direction < 0)) | ((p >= upper) & (direction > 0))
            if not outward.any():
                break
            free &= ~outward
        if not free.any():
            break
        moving = direction != 0
        room = (np.where(direction > 0, upper, lower) - p)[moving] / direction[moving]
        reach = float(room.min(initial=np.inf))
        if reach >= 1:
            p = p + direction
            slope = gradient + matrix @ p
            if not (~free & (lower < upper) & np.where(p <= lower, slope < 0, slope > 0)).any():
                break
            value = float(p @ (gradient + slope) / 2)
            continue
        # Going as far as the first bound always helps; a projected longer step often helps more.
        trials = [
            np.clip(p + length * direction, lower, upper)
            for length in (reach * (1 + 1e-12), np.sqrt(reach), 1.0)
        ]
        values = [float(trial @ (gradient + matrix @ trial / 2)) for trial in trials]
        if min(values) > value:
            break
        p, value = trials[int(np.argmin(values))], min(values)
    return p
