"""Expressions as trees of allowed nodes, in plain JSON values. No text is ever evaluated.

A number is itself, a string is a symbol's name, and a list is a node's name followed by its arguments.
"""

import math
from collections.abc import Mapping
from typing import Any

import sympy as sp

from odefit.symbolic.expressions import FUNCTIONS, LOGIC, RELATIONS, Delayed, Increment

_NODES = {kind.__name__: kind for kind in (sp.Add, sp.Mul, Increment, Delayed, *FUNCTIONS, *RELATIONS, *LOGIC)}
_CONSTANTS = {"pi": sp.pi, "E": sp.E, "true": sp.true, "false": sp.false}


def power(base: sp.Expr, exponent: sp.Expr) -> sp.Expr:
    """A power that sympy will not spend hours writing out in digits."""
    long = any(max(abs(number.p), number.q) > 1e30 for number in base.atoms(sp.Rational))
    exact = exponent.is_Rational and (long or abs(exponent) > 100) and not base.is_Symbol
    return bounded(base ** (sp.Float(exponent) if exact else exponent))


def bounded(expr: sp.Basic) -> sp.Basic:
    """Refuse a number that no float can hold."""
    if expr.is_number and expr.is_real and math.isinf(float(expr)):
        raise ValueError("a number is too large")
    return expr


def to_tree(expr: sp.Basic) -> Any:
    """Write an expression."""
    if expr.is_Symbol:
        return str(expr.name)
    if expr.is_Rational:
        return int(expr) if expr.is_Integer else ["Rational", int(expr.p), int(expr.q)]
    if not expr.args:
        return next(([name] for name, value in _CONSTANTS.items() if expr is value), None) or float(expr)
    parts = [part for pair in expr.args for part in pair] if isinstance(expr, sp.Piecewise) else expr.args
    return [type(expr).__name__, *map(to_tree, parts)]


def from_tree(tree: Any, symbols: Mapping[str, sp.Symbol]) -> sp.Basic:
    """Read an expression. Raises ValueError, KeyError or TypeError for anything but an allowed tree."""
    if isinstance(tree, str):
        return symbols[tree]
    if isinstance(tree, int | float):
        return sp.Integer(tree) if isinstance(tree, int) else sp.Float(tree)
    name, *branches = tree
    args = [from_tree(branch, symbols) for branch in branches]
    if name in _CONSTANTS:
        return _CONSTANTS[name]
    if name == "Rational":
        return sp.Rational(*args)
    if name == "Pow":
        return power(*args)
    if name == "Piecewise":
        return sp.Piecewise(*zip(args[::2], args[1::2], strict=True))
    if name not in _NODES:
        raise ValueError(f"{name!r} is not an allowed node")
    kind = _NODES[name]
    return kind(*args, evaluate=False) if kind in RELATIONS else bounded(kind(*args))
