"""A model as plain text and as LaTeX."""

from __future__ import annotations

import re
from typing import TYPE_CHECKING

import sympy as sp

from odefit.errors import listed
from odefit.symbolic.expressions import symbols_in, text

if TYPE_CHECKING:
    from odefit.symbolic.model import Model

_ESCAPES = {"\\": r"\backslash{}", "^": r"\hat{}", "~": r"\sim{}", " ": r"\ ", "<": r"\lt{}", ">": r"\gt{}"}


def plain(model: Model) -> str:
    """The equations, then whatever else was declared."""
    lines = [
        f"d({y})/d{model.time} = {text(f)}" if not y.name.isidentifier() else f"d{y}/d{model.time} = {text(f)}"
        for y, f in model.odes.items()
    ]
    sections = {
        "settles from" if model._steady else "initial": [f"{y} = {text(v)}" for y, v in model._first_values.items()],
        "observables": [] if model._observes_states else [f"{k} = {text(v)}" for k, v in model.observables.items()],
        "parameters": model.parameters,
        "fixed": [f"{symbol} = {value:g}" for symbol, value in model.fixed.items()],
        "inputs": model.inputs,
        "events": [
            f"{y} := {text(value)} at time {text(event.time)}"
            for event in model.events
            for y, value in event.changes.items()
        ],
        "constraints": [f"{c}" + ("" if c.weight is None else " (soft)") for c in model._constraints],
        "priors": [type(prior).__name__ for prior in model.priors],
    }
    return "\n".join(lines + [f"{title}: {listed(items, 30)}" for title, items in sections.items() if items])


def latex(model: Model) -> str:
    """The equations, for a notebook."""
    names = {
        symbol: r"\mathrm{" + re.sub(r"[\\^~ <>#$%&_{}]", lambda m: _ESCAPES.get(m[0], "\\" + m[0]), symbol.name) + "}"
        for symbol in symbols_in([*model.states, *model.odes.values(), model.time])
        if not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]*'*", symbol.name)
    }

    def shown(expr: sp.Expr) -> str:
        return str(sp.latex(expr, symbol_names=names))

    rows = (rf"\frac{{d\,{shown(y)}}}{{d{shown(model.time)}}} &= {shown(f)}" for y, f in model.odes.items())
    return "$$\\begin{aligned}" + r" \\ ".join(rows) + "\\end{aligned}$$"
