"""From libSBML's syntax trees to sympy, node by node. No text is evaluated."""

import re
from collections.abc import Callable, Mapping
from functools import cache
from importlib import import_module
from itertools import pairwise
from typing import Any

import sympy as sp

from odefit.errors import ModelError
from odefit.formats.trees import bounded, power

TIME = sp.Dummy("time")


def extra(module: str) -> Any:
    """Import one of the packages that SBML and PEtab need."""
    try:
        return import_module(module)
    except ImportError:
        raise ImportError(
            f"Reading SBML and PEtab needs the package {module}. Install the extra `petab`: "
            'pip install "odefit[petab]", or pip install ".[petab]" in a checkout.'
        ) from None


def _number(x: sp.Basic) -> sp.Expr:
    return x if isinstance(x, sp.Expr) else sp.Piecewise((1, x), (0, True))


def _truth(x: sp.Basic) -> sp.Basic:
    return sp.Ne(x, 0) if isinstance(x, sp.Expr) else x


def _piecewise(*args: sp.Basic) -> sp.Expr:
    pieces = [(_number(value), _truth(condition)) for value, condition in zip(args[::2], args[1::2], strict=False)]
    return sp.Piecewise(*pieces, *[(_number(args[-1]), True)] * (len(args) % 2))


def _quotient(a: sp.Expr, b: sp.Expr) -> sp.Expr:
    return sp.sign(a / b) * sp.floor(sp.Abs(a / b))


@cache
def _operations() -> dict[int, Callable[..., sp.Basic]]:
    same = "exp floor ceiling sin cos tan sec csc cot sinh cosh tanh sech csch coth"
    arithmetic: dict[str, Any] = {
        **{f"FUNCTION_{name.upper()}": getattr(sp, name) for name in same.split()},
        **{f"FUNCTION_ARC{name.upper()}": getattr(sp, f"a{name}") for name in "sin cos tan sinh cosh tanh".split()},
        "PLUS": sp.Add,
        "TIMES": sp.Mul,
        "MINUS": lambda a, b=None: -a if b is None else a - b,
        "DIVIDE": lambda a, b: a / b,
        "POWER": power,
        "FUNCTION_POWER": power,
        "FUNCTION_ROOT": lambda *a: power(a[-1], 1 / a[0] if len(a) > 1 else sp.S.Half),
        "FUNCTION_LOG": lambda *a: sp.log(a[-1]) / sp.log(a[0] if len(a) > 1 else 10),
        "FUNCTION_LN": sp.log,
        "FUNCTION_ABS": lambda x: sp.Abs(x, evaluate=x.is_number),
        "FUNCTION_MAX": sp.Max,
        "FUNCTION_MIN": sp.Min,
        "FUNCTION_QUOTIENT": _quotient,
        "FUNCTION_REM": lambda a, b: a - b * _quotient(a, b),
        "CONSTANT_E": lambda: sp.E,
        "CONSTANT_PI": lambda: sp.pi,
        "CONSTANT_TRUE": lambda: sp.true,
        "CONSTANT_FALSE": lambda: sp.false,
        "NAME_TIME": lambda: TIME,
        "NAME_AVOGADRO": lambda: sp.Float(6.02214179e23),
    }
    for name, kind in {"EQ": sp.Eq, "NEQ": sp.Ne, "LT": sp.Lt, "LEQ": sp.Le, "GT": sp.Gt, "GEQ": sp.Ge}.items():
        arithmetic[f"RELATIONAL_{name}"] = lambda *a, kind=kind: sp.And(*(kind(*pair) for pair in pairwise(a)))
    logic = {"AND": sp.And, "OR": sp.Or, "NOT": sp.Not, "XOR": sp.Xor, "IMPLIES": sp.Implies}
    table: dict[str, Any] = {name: lambda *a, f=f: f(*map(_number, a)) for name, f in arithmetic.items()}
    table |= {f"LOGICAL_{name}": lambda *a, f=f: sp.to_nnf(f(*map(_truth, a)), False) for name, f in logic.items()}
    table["FUNCTION_PIECEWISE"] = _piecewise
    return {getattr(extra("libsbml"), f"AST_{name}"): operation for name, operation in table.items()}


def converted(
    node: Any, what: str, functions: Mapping[str, Any], local: Mapping[str, sp.Basic] | None = None, depth: int = 0
) -> sp.Basic:
    """Convert a tree. `functions` holds callables or SBML's lambda trees, and `local` overrules names."""
    sbml, local = extra("libsbml"), local or {}
    if node is None or depth > 40:
        raise ModelError(f"{what} {'has no formula' if node is None else 'calls itself without end'}. Correct it.")
    kind, name = node.getType(), node.getName()
    if kind == sbml.AST_NAME:
        return local.get(name, sp.Symbol(name))
    if node.isNumber():
        value = node.getValue()
        return sp.Integer(int(value)) if value.is_integer() and abs(value) < 1e6 else sp.Float(value)
    args = [converted(node.getChild(k), what, functions, local, depth) for k in range(node.getNumChildren())]
    operation = functions.get(name) if kind == sbml.AST_FUNCTION else _operations().get(kind)
    if operation is None:
        feature = {sbml.AST_FUNCTION_DELAY: "delay", sbml.AST_FUNCTION_RATE_OF: "rateOf"}.get(kind, name)
        raise ModelError(f"{what} uses the function {feature}, which odefit does not support. Write it without.")
    try:
        if callable(operation):
            return bounded(operation(*args))
        names = [operation.getChild(k).getName() for k in range(operation.getNumBvars())]
        bound = dict(zip(names, args, strict=True))
    except (TypeError, ValueError) as error:
        raise ModelError(f"{what} cannot be read: {error}. Check the arguments of {name or 'its operators'}.") from None
    return converted(operation.getChild(len(names)), what, functions, bound, depth + 1)


def formula(text: str, what: str) -> sp.Expr:
    """Read a PEtab formula, with libSBML's parser. PEtab's log is natural, and takes its base last."""
    sbml = extra("libsbml")
    settings = sbml.L3ParserSettings()
    settings.setComparisonCaseSensitivity(True)
    settings.setParseUnits(False)
    node = sbml.parseL3FormulaWithSettings(re.sub(r"\blog\s*\(", "log_(", text.replace("**", "^")), settings)
    if node is None:
        raise ModelError(f"{what} is not a formula: {sbml.getLastParseL3Error().strip() or repr(text)}")
    functions = {"log_": sp.log, "log2": lambda x: sp.log(x) / sp.log(2), "sign": sp.sign}
    return _number(converted(node, what, functions))
