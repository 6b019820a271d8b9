"""The model: equations, and everything else that is known before the data."""

from __future__ import annotations

from collections.abc import Container, Iterable, Mapping, Sequence
from types import MappingProxyType
from typing import Any

import sympy as sp

from odefit.errors import ModelError, choices, listed
from odefit.symbolic import printing
from odefit.symbolic.constraints import Constraint, standard
from odefit.symbolic.counts import Count
from odefit.symbolic.delays import delays_in, of_symbols
from odefit.symbolic.equations import first_order
from odefit.symbolic.expressions import Increment, Named, finite, in_range, name_of, several, symbols_in, to_sympy, walk
from odefit.symbolic.noise import Noise
from odefit.symbolic.parts import Event, Parameter, SteadyState, When, checked_parameter
from odefit.symbolic.placement import check_placement
from odefit.symbolic.priors import Hierarchical, Penalty, Prior, Ridge, Roughness, Sparse, Term
from odefit.symbolic.scope import Scope, as_mapping
from odefit.symbolic.variation import check_variation, correlated_groups


class Model:
    """An ODE model. It is immutable: `replace` gives a changed copy.

    Wherever a symbol is a key, its name works too.

    Parameters
    ----------
    odes : dict or sequence of sympy.Eq
        ``{state: right-hand side}``, or equations ``Eq(y(t).diff(t), rhs)`` of any order. Both sides may be
        sympy matrices.
    time : sympy.Symbol, optional
        Default: the symbol named ``t``. Every symbol that is not a state, an input or time is a parameter.
    initial : dict or SteadyState, optional
        ``{state: number or expression}``. A state left out is estimated, for each experiment.
    start : float, optional
        When `initial` holds. Default: each experiment's first time.
    observables : dict, optional
        ``{column name: expression}``. Default: the states. One without a column is hidden.
    noise : noise model or dict, optional
        One for all observables, or ``{name: model}``. Default: normal, with each observable weighted by
        1/spread of its data and one common factor estimated.
    parameters : dict, optional
        ``{symbol: number}`` fixes a parameter, and ``{symbol: Parameter(...)}`` describes one.
    inputs : sequence or dict
        Symbols whose values are data columns: ``[u]`` is held between rows; ``{u: "linear"}`` is interpolated, and
        ``{u: "smooth"}`` by a shape-preserving cubic.
    events : sequence of Event or When
        Jumps of the states.
    doses : state, Dose or dict, optional
        Where the table's doses go; or ``{CMT: state or Dose}``.
    constraints : sequence
        sympy relations, `At` and `Soft`.
    priors : sequence
        From ``odefit.priors``.
    history : dict, optional
        ``{state: expression}`` in the time, parameters and inputs: what `delayed` sees before `start`. Default: the
        state's initial value.
    correlated : sequence of tuple, optional
        Groups of random parameters whose correlations are estimated.
    zeros : dict, optional
        ``{state: value}``: what a first value of zero stands for, in the table and in `initial=` of a forecast. With 0
        the state is absent from that experiment, and its measurements there are left out.

    Attributes
    ----------
    states, parameters, inputs : tuple of sympy.Symbol
        In the order that every array uses; `parameters` holds the estimated ones.
    odes, observables, fixed : mapping
        Right-hand sides by state, expressions by name, and values by fixed parameter.
    time, initial, start, noise, events, doses, constraints, priors, history, correlated, zeros
        As declared.

    Raises
    ------
    ModelError
        If the declaration cannot work.

    Examples
    --------
    >>> import sympy as sp
    >>> import odefit as of
    >>> y, k = sp.symbols("y k", positive=True)
    >>> of.Model({y: -k * y}, initial={y: 8})
    dy/dt = -k*y
    initial: y = 8
    parameters: k
    """

    def __init__(
        self,
        odes: Any,
        *,
        time: Any = None,
        initial: Mapping[Any, Any] | SteadyState | None = None,
        start: float | None = None,
        observables: Mapping[Any, Any] | None = None,
        noise: Noise | Mapping[Any, Noise] | None = None,
        parameters: Mapping[Any, Any] | None = None,
        inputs: Iterable[Any] | Mapping[Any, str] = (),
        events: Sequence[Event | When] = (),
        constraints: Sequence[Any] = (),
        priors: Sequence[Prior] = (),
        doses: Any = None,
        history: Mapping[Any, Any] | None = None,
        correlated: Sequence[Any] = (),
        zeros: Mapping[Any, float] | None = None,
    ) -> None:
        rates, variable = first_order(odes)
        declared = as_mapping(parameters, "parameters")
        kinds = dict(inputs) if isinstance(inputs, Mapping) else dict.fromkeys(several(inputs), "constant")
        self.events: tuple[Any, ...] = _instances(events, (Event, When), "events")
        self.priors: tuple[Prior, ...] = _instances(priors, (Prior,), "priors")
        terms = [(number, term) for number, prior in enumerate(self.priors) for term in prior.terms()]
        others = kinds, self.events, constraints, declared, terms, doses, history
        scope = Scope([rates, variable, time, initial, observables, noise, *others])

        self.states: tuple[sp.Symbol, ...] = tuple(scope.declare(key, "state") for key in rates)
        self.inputs: tuple[sp.Symbol, ...] = tuple(scope.declare(key, "input") for key in kinds)
        self.time: sp.Symbol = scope.declare_time(time if time is not None else variable)
        self.start = None if start is None else finite(start, "start")
        self.odes: Mapping[sp.Symbol, sp.Expr] = MappingProxyType(
            {y: scope.resolve(f, f"The equation of {y}") for y, f in zip(self.states, rates.values(), strict=True)}
        )
        self._interpolation = dict(zip(self.inputs, kinds.values(), strict=True))
        for symbol, kind in self._interpolation.items():
            if kind not in ("constant", "linear", "smooth"):
                raise ModelError(f"The input {symbol} must be 'constant', 'linear' or 'smooth', not {kind!r}.")
        self._steady = isinstance(initial, SteadyState)
        self._first_values = scope.first_values(initial.first_values if isinstance(initial, SteadyState) else initial)
        self._resting_inputs = scope.resting_inputs(initial.inputs if isinstance(initial, SteadyState) else None)
        self._observes_states = observables is None
        self.observables: Mapping[str, sp.Expr] = MappingProxyType(scope.observables(observables))
        self.noise = self._checked_noise(noise)
        self._scales = {
            name: scope.resolve(model.scale, f"The noise scale of {name}")
            for name in self.observables
            if (model := self._noise_of(name)) is not None and model.scale is not None
        }
        self.events = tuple(scope.event(event) for event in self.events)
        self._timed = tuple(event for event in self.events if isinstance(event, Event))
        self._whens = tuple(event for event in self.events if isinstance(event, When))
        self.history: Mapping[sp.Symbol, sp.Expr] = MappingProxyType(scope.history(history))
        self.zeros: Mapping[sp.Symbol, float] = MappingProxyType(scope.zeros(zeros))
        self._routes = scope.routes(doses)
        self.doses = self._routes.get(None) or (MappingProxyType(self._routes) if self._routes else None)
        self._constraints: tuple[Constraint, ...] = tuple(standard(list(several(constraints)), scope.resolve))
        self.constraints = tuple(constraint.declared for constraint in self._constraints)
        self._terms: tuple[Term, ...] = tuple(scope.term(term, self.priors[k]) for k, term in terms)
        self._term_priors = [self.priors[k] for k, _ in terms]
        self._hierarchical: Any = next((prior for prior in self.priors if isinstance(prior, Hierarchical)), None)
        # The other terms are penalties, with a weight in the user's units.
        self._densities = [
            n for n, (k, _) in enumerate(terms) if not isinstance(self.priors[k], Ridge | Sparse | Penalty)
        ]
        self._roughness = tuple(
            (scope.member(state, "state", "Roughness"), prior.weight)
            for prior in self.priors
            if isinstance(prior, Roughness)
            for state in prior.states
        )
        self._declare_parameters(declared, scope)
        self._open_sizes = self._sizes_to_estimate(scope)
        self._delaying = bool(delays_in([*self.odes.values(), *self._of_whens()]))
        self._looking_back = self._delaying or bool(delays_in(self.observables.values()))
        check_placement(self)
        self._random = {symbol: spec for symbol, spec in self._specs.items() if spec.random}
        self.correlated = correlated_groups(correlated, self._random)
        if self._random:
            check_variation(self)
        self._summing = any(isinstance(node, Increment) for node in walk(self.observables.values()))
        self._frozen = True

    def _checked_noise(self, noise: Any) -> Noise | Mapping[str, Noise] | None:
        for model in noise.values() if isinstance(noise, Mapping) else [] if noise is None else [noise]:
            if not isinstance(model, Noise):
                raise ModelError(f"noise must be a model such as odefit.noise.Normal(), not {model!r}.")
        if not isinstance(noise, Mapping):
            return noise
        by_name = {name_of(key): model for key, model in noise.items()}
        for name in by_name.keys() - self.observables.keys():
            raise ModelError(f"noise names {name!r}, which is no observable. {choices(name, self.observables)}")
        return MappingProxyType(by_name)

    def _noise_of(self, name: str) -> Noise | None:
        return self.noise.get(name) if isinstance(self.noise, Mapping) else self.noise

    def _of_doses(self) -> list[sp.Expr]:
        return [
            each
            for dose in self._routes.values()
            for each in (dose.lag, dose.fraction, dose.duration)
            if each is not None
        ]

    def _of_marks(self) -> list[sp.Expr]:
        return [*(expr for event in self._timed for expr in (event.time, *event.changes.values())), *self._of_doses()]

    def _of_whens(self) -> list[sp.Basic]:
        return [expr for when in self._whens for expr in (when.relation, *when.changes.values())]

    def _declare_parameters(self, declared: Mapping[Any, Any], scope: Scope) -> None:
        changes = *self._of_marks(), *self._of_whens(), *self.history.values()
        first = *self._first_values.values(), *self._resting_inputs.values()
        self._dynamic = symbols_in([*self.odes.values(), *first, *changes])
        measured = symbols_in([*self.observables.values(), *self._scales.values()])
        timed = [c.time for c in self._constraints if c.time is not None]
        self._constrained = symbols_in([*(c.relation for c in self._constraints), *timed])
        believed = symbols_in(term.expr for term in self._terms)
        others = {*self.states, *self.inputs, self.time}
        self._modelled = self._dynamic | measured
        described = (value.value if isinstance(value, _Inherited) else value for value in declared.values())
        spreads = (each.spread for each in described if isinstance(each, Parameter))
        self._spreads = {scope.resolve(each, "A spread") for each in spreads if isinstance(each, sp.Symbol)}
        self._used = (self._modelled | self._constrained | believed | self._spreads) - others
        # Data cells can name a parameter only through an input or a symbol that a row overrides.
        nameable = bool(self.inputs or measured - self._dynamic - others)
        self._declared: dict[sp.Symbol, Parameter | float] = {}
        for key, value in declared.items():
            symbol = scope.parameter(key)
            if symbol not in self._used and isinstance(value, _Inherited):
                if not nameable or value.lapses:
                    continue
            elif symbol not in self._used and not nameable:
                raise ModelError(
                    f"parameters names {symbol.name!r}, which appears nowhere in the model. "
                    + choices(symbol, sorted(self._used, key=str))
                )
            self._declared[symbol] = _described(symbol, value.value if isinstance(value, _Inherited) else value)
        for symbol in sorted(self._used - self._declared.keys(), key=lambda s: s.name):
            self._declared[symbol] = Parameter()
        self._specs = {s: v for s, v in self._declared.items() if isinstance(v, Parameter)}
        self.parameters: tuple[sp.Symbol, ...] = tuple(self._specs)
        self.fixed: Mapping[sp.Symbol, float] = MappingProxyType(
            {s: v for s, v in self._declared.items() if not isinstance(v, Parameter)}
        )
        limits = (limit for prior in self.priors for limit in prior.limits())
        self._supports = tuple((scope.resolve(expr, "A prior"), low, high) for expr, low, high in limits)

    def _sizes_to_estimate(self, scope: Scope) -> dict[str, sp.Symbol]:
        """For each observable whose count noise leaves its size open, a symbol for it that is no `parameters`."""
        own = isinstance(self.noise, Mapping) and len(self.noise) > 1
        counted = [name for name in self.observables if isinstance(self._noise_of(name), Count)]
        stem = next(name for name in ("size", "noise size", "noise size_") if name not in scope.symbols)
        return {
            name: sp.Symbol(f"{stem} of {name}" if own else stem, positive=True)
            for name in counted
            if name not in self._scales
        }

    def _known(self, expr: sp.Basic, keep: Container[sp.Symbol] = ()) -> sp.Basic:
        """Put the fixed parameters' values into an expression, but for those to `keep`."""
        present = {s: self.fixed[s] for s in self.fixed and symbols_in([expr]) if s in self.fixed and s not in keep}
        values = {s: sp.Integer(int(v)) if v.is_integer() and abs(v) < 1e6 else sp.Float(v) for s, v in present.items()}
        result = in_range(to_sympy(expr.xreplace(values))) if values else expr
        if values and result.has(sp.zoo, sp.nan, sp.oo, -sp.oo, sp.I):
            raise ModelError(
                f"{expr} is not a finite real number at the fixed values of "
                f"{listed(expr.free_symbols & values.keys())}."
            )
        return result

    def _plain(self, expr: sp.Basic) -> sp.Basic:
        """An expression with the fixed values, in which only states and inputs themselves are delayed."""
        return of_symbols(self._known(expr), {*self.states, *self.inputs}, self.time)

    @property
    def initial(self) -> Mapping[sp.Symbol, sp.Expr] | SteadyState:
        """The declared initial values."""
        values = dict(self._first_values)
        return SteadyState(values, dict(self._resting_inputs)) if self._steady else MappingProxyType(values)

    def described(self, parameter: Any) -> Parameter:
        """Give what is declared about an estimated parameter.

        Parameters
        ----------
        parameter : sympy.Symbol or str
            One of `parameters`.

        Returns
        -------
        Parameter
        """
        specs = {symbol.name: spec for symbol, spec in self._specs.items()}
        if (name := name_of(parameter)) not in specs:
            raise ModelError(f"{name!r} is no estimated parameter. {choices(name, specs)}")
        return specs[name]

    def _declaration(self) -> dict[str, Any]:
        """The arguments that make this model again."""
        return {
            "odes": dict(self.odes),
            "time": self.time,
            "initial": self.initial if self._steady else dict(self._first_values),
            "start": self.start,
            "observables": None if self._observes_states else dict(self.observables),
            "noise": dict(self.noise) if isinstance(self.noise, Mapping) else self.noise,
            "parameters": dict(self._declared),
            "inputs": dict(self._interpolation),
            "events": self.events,
            "constraints": self.constraints,
            "priors": self.priors,
            # The digest of checkpoint format 1 rests on the repr of this.
            **({"doses": self._routes.get(None) or dict(self._routes)} if self._routes else {}),
            **({"history": dict(self.history)} if self.history else {}),
            **({"correlated": self.correlated} if self.correlated else {}),
            **({"zeros": dict(self.zeros)} if self.zeros else {}),
        }

    def replace(self, **changes: Any) -> Model:
        """Return a copy with some arguments changed.

        Parameters
        ----------
        **changes
            Any of the constructor's arguments. `parameters` is merged into the present ones, whose order
            is kept; every other argument takes the place of the present one.

        Returns
        -------
        Model
        """
        arguments = {"doses": None, "history": None, "correlated": (), "zeros": None} | self._declaration()
        for name in changes.keys() - arguments.keys():
            raise ModelError(f"A model has no argument {name!r}. {choices(name, arguments)}")
        new = {name_of(k): (k, v) for k, v in as_mapping(changes.pop("parameters", None), "parameters").items()}
        merged: dict[Any, Any] = {}
        taken = {name_of(key) for key in several(changes.get("inputs", ()))}
        taken |= {name_of(key) for key in first_order(changes["odes"])[0]} if "odes" in changes else set()
        for symbol, value in self._declared.items():
            if symbol.name in new:
                merged[Named(symbol.name) if symbol in self._used else symbol] = new.pop(symbol.name)[1]
            elif symbol.name not in taken:
                # One that only a prior or a constraint mentions may still be named by the table's cells.
                lapses = symbol in self._used and (symbol in self._modelled | self._spreads or value == Parameter())
                merged[Named(symbol.name) if symbol in self._used else symbol] = _Inherited(value, lapses)
        if "odes" in changes and self.time.name == "t":
            arguments["time"] = None
        return Model(**{**arguments, **changes, "parameters": {**merged, **dict(new.values())}})

    def __setattr__(self, name: str, value: Any) -> None:
        if getattr(self, "_frozen", False):
            raise AttributeError(f"A Model is immutable. Use model.replace({name}=...) for a changed copy.")
        super().__setattr__(name, value)

    def __reduce__(self) -> tuple[Any, ...]:
        return _rebuilt, (self._declaration(),)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Model):
            return NotImplemented
        same_order = (self.states, self.parameters, self.inputs) == (other.states, other.parameters, other.inputs)
        return same_order and self._declaration() == other._declaration()

    def __hash__(self) -> int:
        return hash((self.states, self.parameters))

    def __repr__(self) -> str:
        return printing.plain(self)

    def _repr_latex_(self) -> str:
        return printing.latex(self.odes, self.time)


class _Inherited:
    """A parameter's description carried over by `replace`, which lapses if the parameter has gone."""

    def __init__(self, value: Parameter | float, lapses: bool) -> None:
        self.value, self.lapses = value, lapses


def _rebuilt(declaration: dict[str, Any]) -> Model:
    return Model(**declaration)


def _instances(items: Any, kinds: tuple[type, ...], what: str) -> tuple[Any, ...]:
    for item in (items := several(items)):
        if not isinstance(item, kinds):
            names = " or ".join(kind.__name__ for kind in kinds)
            raise ModelError(f"Each of {what} must be an instance of {names}, not {item!r}.")
    return tuple(items)


def _described(symbol: sp.Symbol, value: Any) -> Parameter | float:
    if isinstance(value, Parameter):
        return checked_parameter(symbol, value)
    number = finite(value, f"The value of {symbol} (or use odefit.Parameter to describe it)")
    if number < 0 and symbol.is_nonnegative:
        raise ModelError(f"{symbol} is positive, so it cannot be fixed at {number:g}.")
    return number
