"""Saved fits: one JSON file with the model, the data, the settings and the results."""

import dataclasses
import json
import os
from functools import partial
from typing import Any

import numpy as np
import sympy as sp

from odefit import __version__
from odefit.arrays import Array
from odefit.data.account import Skipped
from odefit.data.table import Cells, Data, Doses, Records
from odefit.diagnostics.records import Check, Status
from odefit.errors import DataError
from odefit.estimation.mixed.result import MixedFit, Mixture
from odefit.estimation.result import HISTORY, Fit
from odefit.files import read_whole, write_whole
from odefit.formats.auditing import audited, audited_mixture
from odefit.formats.declarations import assumptions, decoded, encoded, symbols_of
from odefit.formats.migration import data_from_version_1, from_version_1
from odefit.integration.records import Nodes
from odefit.problem.constraints import constraints_of
from odefit.problem.places import Places
from odefit.problem.problem import Problem
from odefit.search.ranking import starts_table
from odefit.search.storage import estimate_from_json, estimate_to_json, floats, plain
from odefit.solvers.options import GaussNewton, Ipopt, Settings, Shooting
from odefit.symbolic.model import Model

FORMAT, VERSION = "odefit-fit", 2
_WORDS = ("kind", "status", "message")


def save(fit: Fit, path: str | os.PathLike[str]) -> None:
    """Write a fit."""
    symbols, solver, check = symbols_of(fit.model), fit._settings.solver, fit._check
    if not isinstance(solver, GaussNewton | Ipopt | Shooting | None):
        solver = Ipopt(fit._settings.penalty)
    document = {
        "format": FORMAT,
        "version": VERSION,
        "written_by": f"odefit {__version__}",
        "symbols": {name: assumptions(symbol) for name, symbol in symbols.items()},
        "model": {name: encoded(value, symbols) for name, value in fit.model._declaration().items()},
        "data": _data_to_json(fit.data),
        "settings": {"solver": encoded(solver, {}), "spline": encoded(fit._settings.spline, {})},
        "results": {
            "status": fit.status.value,
            "message": fit.message,
            "objective": plain(fit.objective),
            "names": fit._problem.unknowns.names,
            "estimate": estimate_to_json(fit._estimate),
            "nodes": plain([check.nodes.places.piece, check.nodes.places.tau, check.nodes.states]),
            "check": {f.name: plain(getattr(check, f.name)) for f in dataclasses.fields(check)[1:]},
            "method": fit._method,
            "history": plain(fit._history),
            "starts": {name: plain(column) for name, column in fit._starts.items()},
            "stopped": fit._stopped,
            "remarks": fit._remarks,
            "confirmed": fit.confirmed,
            "doubt": fit._doubt,
            "errors": None if fit._errors is None else plain(fit._errors),
        },
    }
    if isinstance(fit, MixedFit):
        document["mixture"] = {name: plain(value) for name, value in fit._mixture._asdict().items()}
    sections = (f"{json.dumps(name)}: {json.dumps(value, allow_nan=False)}" for name, value in document.items())
    write_whole(path, "{\n" + ",\n".join(sections) + "\n}\n")


def load(path: str | os.PathLike[str]) -> Fit:
    """Read a fit that `Fit.save` has written. Nothing in the file is run as code.

    A success is integrated again, and is no longer one if the file's numbers do not agree with each other.

    Parameters
    ----------
    path : path
        The JSON file.

    Returns
    -------
    Fit

    Raises
    ------
    DataError
        If the file is no saved fit, is damaged, or comes from a newer odefit.
    """
    content = read_whole(path, "a saved fit")
    try:
        document = json.loads(content)
    except (ValueError, RecursionError):
        if FORMAT.encode() in content[:100] or not content.strip():
            raise DataError(f"{path} is cut short or damaged. Copy it again, or save the fit again.") from None
        document = None
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise DataError(f"{path} is not a saved fit. Give a file that Fit.save or `odefit fit --out` has written.")
    if isinstance(version := document.get("version"), int) and version > VERSION:
        raise DataError(
            f"{path} has format version {version}, which is newer than this odefit reads ({VERSION}). Upgrade odefit."
        )
    try:
        return _fit_from_json(document)
    except (ArithmeticError, AttributeError, LookupError, RecursionError, TypeError, ValueError) as error:
        cause = f"{error} is missing or unknown" if isinstance(error, KeyError) else str(error).rstrip(".")
        raise DataError(f"{path} is damaged: {cause}. Copy it again, or save the fit again.") from None


def _fit_from_json(document: dict[str, Any]) -> Fit:
    if document["version"] not in (1, VERSION):
        raise ValueError(f"there is no format version {document['version']!r}")
    symbols = {name: sp.Symbol(name, **assumed) for name, assumed in document["symbols"].items()}
    model = Model(**{name: decoded(value, symbols) for name, value in document["model"].items()})
    table = data_from_version_1(document["data"]) if document["version"] == 1 else document["data"]
    problem, results = Problem(model, _data_from_json(table)), document["results"]
    settings = Settings(**{name: decoded(value, {}) for name, value in document["settings"].items()})
    estimate, (piece, tau, states), own = (estimate_from_json(results["estimate"]), results["nodes"], results["check"])
    timeline, count, spline = problem.timeline, len(problem.measurements), estimate.spline
    fields: dict[str, Any] = {name: floats(own[name]).reshape(count) for name in ("predicted", "fitted", "z", "scales")}
    fields["shapes"] = floats(own.get("shapes", ["nan"] * count)).reshape(count)
    fields |= {name: float(own[name]) for name in ("objective", "chi2", "log_likelihood", "gap", "spline_error")}
    check = Check(
        nodes=Nodes(Places(np.array(piece, dtype=int), floats(tau)), floats(states).reshape(len(piece), timeline.n)),
        accurate=bool(own["accurate"]),
        failure=str(own["failure"]),
        violations=floats(own["violations"]).reshape(len(constraints_of(problem)), 2),
        active=np.array(own["active"], dtype=bool),
        **fields,
    )
    found, unknowns = (results["names"], len(estimate.theta), spline.coefficients.shape), problem.unknowns
    same_pieces = spline.mesh.pieces == len(timeline.start) or document["version"] == 1
    if not same_pieces or found != (unknowns.names, len(unknowns), (len(spline.mesh.nodes), timeline.n)):
        raise ValueError("its results do not belong to its model and data")
    # The order of a JSON object's keys means nothing.
    order = {name: k for k, name in enumerate(starts_table(problem, [], []))}
    starts = {
        name: [float(cell) if isinstance(cell, str) and name not in _WORDS else cell for cell in column]
        for name, column in sorted(results["starts"].items(), key=lambda item: order.get(item[0], len(order)))
    }
    if document["version"] == 1:
        estimate, check, results = from_version_1(problem, settings, estimate, check, results)
    check, results = audited(problem, settings, estimate, check, results)
    kind: Any = Fit
    if model._random:
        arrays = {name: floats(document["mixture"][name]) for name in Mixture._fields[:-1]}
        mixture = Mixture(**arrays, added=float(document["mixture"]["added"]))
        kind, results = partial(MixedFit, mixture=mixture), audited_mixture(problem, estimate, mixture, results)
    return kind(
        problem,
        settings,
        estimate,
        check,
        Status(results["status"]),
        str(results["message"]),
        float(results["objective"]),
        method=str(results["method"]),
        history=floats(results["history"]).reshape(-1, len(HISTORY)),
        starts=starts,
        stopped=str(results["stopped"]),
        remarks=tuple(map(str, results["remarks"])),
        confirmed=bool(results["confirmed"]),
        doubt=str(results["doubt"]),
        errors=None if results.get("errors") is None else floats(results["errors"]).reshape(len(unknowns)),
    )


def _data_to_json(data: Data) -> dict[str, Any]:
    records, cells = data._records, data._cells
    return {
        "experiments": plain(records.labels),
        "rows": {name: plain(getattr(records, name)) for name in ("experiment", "time", "line")},
        "columns": {
            name: [{"text": cell} if isinstance(cell, str) else plain(cell) for cell in column.tolist()]
            for name, column in records.extras.items()
        },
        "values": {field.name: plain(getattr(cells, field.name)) for field in dataclasses.fields(cells)},
        "time_name": records.time_name,
        "place": records.place,
        "doses": {field.name: plain(getattr(records.doses, field.name)) for field in dataclasses.fields(Doses)},
        "other_columns": list(records.extras),
        "notes": data._notes,
        "named": records.named.tolist(),
        "skipped": records.skipped,
        "estimates_blank_sd": records.estimates_blank_sd,
    }


def _column(cells: list[Any]) -> Array:
    values = [str(cell["text"]) if isinstance(cell, dict) else float(cell) for cell in cells]
    return np.array(values, dtype=object if any(isinstance(value, str) for value in values) else float)


def _data_from_json(stored: dict[str, Any]) -> Data:
    rows, values, none = stored["rows"], stored["values"], Doses.none()
    records = Records(
        tuple(stored["experiments"]),
        np.array(rows["experiment"], dtype=int),
        floats(rows["time"]),
        np.array(rows["line"], dtype=int),
        {name: _column(stored["columns"][name]) for name in stored["other_columns"]},
        str(stored["time_name"]),
        str(stored["place"]),
        Doses(**{name: np.array(each, dtype=getattr(none, name).dtype) for name, each in stored["doses"].items()}),
        tuple(Skipped(*entry) for entry in stored["skipped"]),
        bool(stored["estimates_blank_sd"]),
        np.array(stored["named"], dtype=object),
    )
    kinds = {"row": int, "name": int, "value": float, "sd": float, "censored": bool, "above": bool}
    arrays: list[Array] = [np.array(values[name], dtype=kind) for name, kind in kinds.items()]
    return Data(records, Cells(tuple(values["names"]), *arrays), tuple(stored["notes"]))
