"""Models and settings as plain JSON values.

A noise model or prior of the user's own is stored as the expressions that it gives, so that loading it runs
none of their code.
"""

import dataclasses
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy as sp

from odefit.collocation.splines import CubicSpline, RadauSpline
from odefit.errors import ModelError
from odefit.formats.trees import from_tree, to_tree
from odefit.search.storage import plain
from odefit.solvers.options import GaussNewton, Ipopt, Shooting
from odefit.symbolic import counts, noise, priors
from odefit.symbolic.expressions import resolve, supported
from odefit.symbolic.imported import ImportedWhen, LateEvent, NominalParameter
from odefit.symbolic.model import Model
from odefit.symbolic.parts import At, Dose, Event, Parameter, Soft, SteadyState, When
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


_PRIORS = (priors.Normal, priors.LogNormal, priors.Laplace, priors.Ridge, priors.Sparse, priors.Penalty)
_KINDS: dict[str, Any] = {
    **{k.__name__: k for k in (At, Dose, Event, Parameter, Soft, SteadyState, CubicSpline, RadauSpline)},
    **{k.__name__: k for k in (GaussNewton, Ipopt, Shooting, When, ImportedWhen, LateEvent, NominalParameter)},
    **{f"noise.{k.__name__}": k for k in (noise.Normal, noise.LogNormal, noise.Laplace, noise.StudentT, StoredNoise)},
    **{
        f"noise.{k.__name__}": k
        for k in (noise.ShiftedLogNormal, counts.Poisson, counts.NegativeBinomial, counts.Binomial)
    },
    **{
        f"priors.{k.__name__}": k
        for k in (*_PRIORS, priors.Roughness, priors.Effects, priors.Hierarchical, StoredPrior)
    },
}
_NAMES = {kind: name for name, kind in _KINDS.items()}


def symbols_of(model: Model) -> dict[str, sp.Symbol]:
    """Every symbol of a model, by name."""
    return {s.name: s for s in (model.time, *model.states, *model.inputs, *model._declared)}


def assumptions(symbol: sp.Symbol) -> dict[str, bool]:
    """What makes a symbol again, in one word if that will do."""
    short = ({}, *({word: True} for word in ("positive", "nonnegative", "real")))
    return next((a for a in short if sp.Symbol("x", **a).assumptions0 == symbol.assumptions0), symbol.assumptions0)


def encoded(item: Any, symbols: Mapping[str, sp.Symbol]) -> Any:
    """Write any part of a declaration."""
    if isinstance(item, sp.Lambda):
        return {"function": to_tree(supported(sp.sympify(item(Z)), "A loss"))}
    if isinstance(item, sp.Basic):
        return {"expression": to_tree(resolve(item, symbols, "An expression"))}
    if isinstance(item, Mapping):
        return {"items": encoded(list(item.items()), symbols)}
    if isinstance(item, list | tuple):
        return [encoded(part, symbols) for part in item]
    if isinstance(item, priors.Prior | noise.Noise) and type(item) not in _NAMES:
        item = _stand_in(item)
    if type(item) in _NAMES:
        fields = {field.name: encoded(getattr(item, field.name), symbols) for field in dataclasses.fields(item)}
        return {"type": _NAMES[type(item)], **fields}
    return {"number": plain(item)} if isinstance(item, float) and not np.isfinite(item) else plain(item)


def _stand_in(item: priors.Prior | noise.Noise) -> StoredPrior | StoredNoise:
    if isinstance(item, priors.Prior):
        terms = [(term.expr, term.loss and sp.Lambda(Z, term.loss(Z)), term.weight) for term in item.terms()]
        return StoredPrior(terms, list(item.limits()))
    censored = upper = None
    with suppress(ModelError):
        censored = sp.Lambda(Z, item.censored_loss(Z))
    with suppress(ModelError):
        upper = sp.Lambda(Z, item.upper_loss(Z))
    functions = sp.Lambda(Z, item.loss(Z)), sp.Lambda(Z, item.transform(Z)), censored
    return StoredNoise(*functions, item.scale, item.detection_limit, item.positive, item.upper_limit, upper)


def decoded(stored: Any, symbols: Mapping[str, sp.Symbol]) -> Any:
    """The inverse of `encoded`."""
    if isinstance(stored, list):
        return tuple(decoded(part, symbols) for part in stored)
    if not isinstance(stored, dict):
        return stored
    if "type" in stored:
        return _KINDS[stored["type"]](**{k: decoded(v, symbols) for k, v in stored.items() if k != "type"})
    if "function" in stored:
        return sp.Lambda(Z, from_tree(stored["function"], {"z": Z}))
    if "expression" in stored:
        return from_tree(stored["expression"], symbols)
    return float(stored["number"]) if "number" in stored else dict(decoded(stored["items"], symbols))
