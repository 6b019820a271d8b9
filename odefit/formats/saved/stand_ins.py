"""What is stored in place of a noise model or a prior of the user's own.

Each is stored as the expressions that it gives, so that loading it runs none of the user's code.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import sympy as sp

from odefit.errors import ModelError
from odefit.symbolic import noise, priors
from odefit.symbolic.expressions import expression, to_sympy
from odefit.symbolic.priors import Z


@dataclass(frozen=True)
class StoredPrior(priors.Prior):
    """A prior by its summands (expression, loss, weight), and the limits that it implies."""

    summands: Sequence[Any]
    ranges: Sequence[Any]

    def terms(self) -> Sequence[priors.Term]:
        """Return the summands."""
        return [priors.Term(*summand) for summand in self.summands]

    def limits(self) -> Sequence[tuple[sp.Expr, float, float]]:
        """Return the limits."""
        return self.ranges


@dataclass(frozen=True)
class StoredNoise(noise.Noise):
    """A noise model by its functions. Its ``positive`` is a field, where others have it on the class."""

    cost: sp.Lambda = None
    transformation: sp.Lambda = None
    censored_cost: sp.Lambda | None = None
    scale: Any = None
    detection_limit: float | None = None
    positive: bool = False  # type: ignore[misc]
    upper_limit: float | None = None
    upper_cost: sp.Lambda | None = None

    def loss(self, z: sp.Expr) -> sp.Expr:
        """Return -2 log density."""
        return self.cost(z)

    def transform(self, value: sp.Expr) -> sp.Expr:
        """Return the value on the scale on which the noise adds."""
        return self.transformation(value)

    def censored_loss(self, z: sp.Expr) -> sp.Expr:
        """Return -2 log probability of a value below `z`."""
        return super().censored_loss(z) if self.censored_cost is None else self.censored_cost(z)

    def upper_loss(self, z: sp.Expr) -> sp.Expr:
        """Return -2 log probability of a value above `z`."""
        return super().upper_loss(z) if self.upper_cost is None else self.upper_cost(z)


def make_stored_prior(prior: priors.Prior) -> StoredPrior:
    """Describe any prior by its expressions."""
    summands = []
    for term in prior.terms():
        loss = None if term.loss is None else _as_lambda(term.loss)
        summands.append((expression(term.expr, "A prior's term"), loss, term.weight))
    return StoredPrior(summands=summands, ranges=list(prior.limits()))


def make_stored_noise(model: noise.Noise) -> StoredNoise:
    """Describe any noise model by its functions."""
    return StoredNoise(
        cost=_as_lambda(model.loss),
        transformation=_as_lambda(model.transform),
        censored_cost=_as_lambda_if_defined(model.censored_loss),
        scale=model.scale,
        detection_limit=model.detection_limit,
        positive=model.positive,
        upper_limit=model.upper_limit,
        upper_cost=_as_lambda_if_defined(model.upper_loss),
    )


def _as_lambda(function: Callable[[sp.Expr], Any]) -> sp.Lambda:
    return sp.Lambda(Z, to_sympy(function(Z), "A loss"))


def _as_lambda_if_defined(function: Callable[[sp.Expr], Any]) -> sp.Lambda | None:
    try:
        return _as_lambda(function)
    except ModelError:
        return None
