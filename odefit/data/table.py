"""A table of measurements, as `read_data` returns it."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from odefit.arrays import Array
from odefit.errors import DataError, choices, listed


@dataclass(frozen=True, eq=False)
class Records:
    """The rows of the source: experiment (as a position in `labels`), time, and the columns of text."""

    labels: tuple[Any, ...]
    experiment: Array
    time: Array
    line: Array
    extras: Mapping[str, Array] = field(default_factory=dict)
    time_name: str = "time"
    place: str = "row"

    def where(self, rows: Any) -> str:
        """Name some rows as the user's file numbers them."""
        lines = np.unique(self.line[rows]).tolist()
        return f"{self.place}{'s' if len(lines) > 1 else ''} {listed(lines)}"


@dataclass(frozen=True, eq=False)
class Cells:
    """The numbers of the source: row, name (as a position in `names`), value, sd and censoring."""

    names: tuple[str, ...]
    row: Array
    name: Array
    value: Array
    sd: Array
    censored: Array

    def take(self, which: Array) -> Cells:
        """Keep some of the cells."""
        return Cells(self.names, *(a[which] for a in (self.row, self.name, self.value, self.sd, self.censored)))


class Data:
    """Measurements, from `read_data`.

    Attributes
    ----------
    table : pandas.DataFrame
        A row per value: ``experiment, time, observable, value, sd, censored``. A censored row's value is
        its limit.
    experiments : tuple
        The experiments' labels, in order of first appearance.
    observables : tuple of str
        The names under which there are values.
    """

    def __init__(self, records: Records, cells: Cells, notes: tuple[str, ...] = ()) -> None:
        order = np.lexsort((cells.name, records.time[cells.row], records.experiment[cells.row]))
        self._records, self._cells, self._notes = records, cells.take(order), notes

    @property
    def experiments(self) -> tuple[Any, ...]:
        """The experiments' labels."""
        return self._records.labels

    @property
    def observables(self) -> tuple[str, ...]:
        """The names under which there are values."""
        return self._cells.names

    @property
    def table(self) -> pd.DataFrame:
        """The tidy table."""
        records, cells = self._records, self._cells
        return pd.DataFrame(
            {
                "experiment": pd.Index(records.labels).take(records.experiment[cells.row]),
                "time": records.time[cells.row],
                "observable": pd.Index(cells.names).take(cells.name),
                "value": cells.value,
                "sd": cells.sd,
                "censored": cells.censored,
                **{
                    name: column[cells.row]
                    for name, column in records.extras.items()
                    if name not in ("experiment", "time", "observable", "value", "sd", "censored")
                    and name not in cells.names
                },
            }
        )

    def _column(self, name: str) -> tuple[Array, Array]:
        """The rows at which a column is not empty, and what it holds there: numbers, or text too."""
        if name in self._records.extras:
            column = self._records.extras[name]
            rows = np.flatnonzero(pd.notna(column))
            return rows, column[rows]
        chosen = self._cells.name == self._cells.names.index(name)
        return self._cells.row[chosen], self._cells.value[chosen]

    def _with(self, **changes: Array) -> Data:
        """The same table with other values in its cells."""
        return Data(self._records, dataclasses.replace(self._cells, **changes), self._notes)  # type: ignore[arg-type]

    def _without(self, cells: Array) -> Data:
        """The same table with some cells emptied."""
        return Data(self._records, self._cells.take(np.delete(np.arange(len(self._cells.row)), cells)), self._notes)

    def _select(self, experiments: Array, labels: tuple[Any, ...]) -> Data:
        """Some of the experiments, which may repeat, under new labels."""
        records, cells = self._records, self._cells
        rows = [np.flatnonzero(records.experiment == e) for e in experiments]
        taken = [np.flatnonzero(records.experiment[cells.row] == e) for e in experiments]
        offsets = np.cumsum([0, *map(len, rows)])
        moved = [offsets[k] + np.searchsorted(rows[k], cells.row[taken[k]]) for k in range(len(rows))]
        row = np.concatenate(rows)
        kept = dataclasses.replace(
            records,
            labels=labels,
            experiment=np.repeat(np.arange(len(rows)), np.diff(offsets)),
            time=records.time[row],
            line=records.line[row],
            extras={name: column[row] for name, column in records.extras.items()},
        )
        return Data(
            kept, dataclasses.replace(cells.take(np.concatenate(taken)), row=np.concatenate(moved)), self._notes
        )

    def __repr__(self) -> str:
        records, count = self._records, len(self.experiments)
        lines = [
            f"Data: {len(self._cells.row)} values in {count} experiment{'s' * (count != 1)}, "
            f"{records.time_name} from {records.time.min():g} to {records.time.max():g}",
            f"values of: {listed(self.observables, 30)}",
        ]
        if others := [name for name in records.extras if name not in self.observables]:
            lines.append(f"other columns: {listed(others, 30)}")
        return "\n".join([*lines, *self._notes])


def experiment_position(labels: tuple[Any, ...], label: Any) -> int:
    """Find an experiment by its label; 2, 2.0 and "2" are the same. None stands for the only one."""
    if label is None:
        if len(labels) > 1:
            raise DataError(f"There are {len(labels)} experiments. Pass experiment= one of {listed(labels)}.")
        return 0
    for k, known in enumerate(labels):
        if known == label or str(known) == str(label):
            return k
    raise DataError(f"There is no experiment {label!r}. {choices(label, labels)}")


def not_a_number(where: str, found: str, header: str) -> DataError:
    """The error for a cell that should hold a number."""
    if found.startswith((">", "≥")):
        remedy = "Values above a limit are not supported: leave it empty, or write the limit."
    elif found.startswith("<") or found.casefold() in ("bql", "blq", "bdl", "lod", "loq"):
        remedy = "For a value below a limit, write the limit, as in <0.01."
    else:
        remedy = f"Correct it. Or, in read_data, pass missing=[{found!r}] if it marks a missing value"
        remedy += f", or ignore=[{header!r}]"
        remedy += f", or text=[{header!r}] if it names a parameter." if found.isidentifier() else "."
    return DataError(f"{where}: {found!r} is not a number. {remedy}")
