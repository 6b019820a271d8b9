"""What a model says of parameters that vary between individuals, and the plain models that follow from it."""

from dataclasses import replace
from typing import Any

import sympy as sp

from odefit.errors import ModelError, choices, listed
from odefit.symbolic.expressions import name_of, several, symbols_in
from odefit.symbolic.parts import Parameter
from odefit.symbolic.priors import Roughness


def correlated_groups(given: Any, random: dict[sp.Symbol, Parameter]) -> tuple[tuple[sp.Symbol, ...], ...]:
    """Check the groups of correlated parameters. A flat sequence is one group."""
    given = list(given or ())
    given = [given] if given and all(isinstance(each, str | sp.Symbol) for each in given) else given
    by_name, groups, seen = {symbol.name: symbol for symbol in random}, [], set[str]()
    for names in ([*map(name_of, several(group))] for group in given):
        for name in names:
            if name not in by_name:
                raise ModelError(f"correlated names {name!r}, which is no random parameter. {choices(name, by_name)}")
            if name in seen:
                raise ModelError(f"correlated names {name!r} twice. Join its groups into one.")
            seen.add(name)
        if len(names) < 2:
            raise ModelError(f"Each group of correlated needs at least two parameters, not {names}.")
        groups.append(tuple(by_name[name] for name in names))
    return tuple(groups)


def check_variation(model: Any) -> None:
    """Refuse what a `Model` with random parameters cannot have."""
    if misplaced := model._spreads & (model._modelled | {*model.states, *model.inputs, model.time}):
        raise ModelError(f"{listed(misplaced)} is a spread, and so cannot stand in the equations too. Rename one.")
    shared = {s for s, spec in model._specs.items() if not spec.per_experiment} | model.fixed.keys()
    for constraint in model._constraints:
        if constraint.equality or constraint.weight is not None or not constraint.relation.free_symbols <= shared:
            raise ModelError(
                f"With random parameters, a constraint can only be a hard inequality between typical values, and "
                f"{constraint} is not. Leave it out, or write it into the equations."
            )
    if symbols_in(term.expr for term in model._terms) - shared or any(isinstance(p, Roughness) for p in model.priors):
        raise ModelError(
            "With random parameters, priors are on typical values, spreads and shared parameters. Leave out "
            "Roughness, and priors that hold an input or a per-experiment parameter."
        )
    if model._hierarchical or model.zeros:
        raise ModelError(
            "Random parameters cannot be combined with a Hierarchical prior or zeros=. Use lotka_volterra."
        )
    if unused := [s for s in model._random if s not in model._modelled and not model.inputs]:
        raise ModelError(f"{listed(unused)} is random, but is in no equation or observable.")


def conditional(model: Any) -> Any:
    """The model of each individual, given its own parameters."""
    own = {
        s: Parameter(spec.guess, log=spec.random == "lognormal", per_experiment=True)
        for s, spec in model._random.items()
    }
    return _plain(model, own, priors=(), constraints=())


def pooled(model: Any) -> Any:
    """The model in which all individuals are alike."""
    alike = {s: replace(spec, random=False, spread=None) for s, spec in model._random.items()}
    on_spreads = [
        prior
        for term, prior in zip(model._terms, model._term_priors, strict=True)
        if term.expr.free_symbols & model._spreads
    ]
    priors = [prior for prior in model.priors if prior not in on_spreads]
    constraints = [c.declared for c in model._constraints if not c.relation.free_symbols & model._spreads]
    return _plain(model, alike, priors=priors, constraints=constraints)


def _plain(model: Any, specs: dict[sp.Symbol, Parameter], **changes: Any) -> Any:
    return model.replace(parameters=specs, correlated=(), **changes)
