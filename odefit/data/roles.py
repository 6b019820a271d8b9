"""Telling which column is what, and refusing to guess where there is a doubt."""

import re
import unicodedata
from collections.abc import Collection, Sequence
from functools import cache

import numpy as np
import pandas as pd

from odefit.arrays import Array
from odefit.data import vocabulary as usual
from odefit.data.cells import MISSING, Column, Numbers, is_number, label, tidy
from odefit.data.dates import HOURS, is_date, special_times
from odefit.data.layout import Sheet
from odefit.data.names import match, simplified
from odefit.errors import DataError, choices, listed


class Roles:
    """A sheet's columns, which are taken one by one as their roles become clear.

    Columns with a `reserved` name, which a model uses, get no role from their name.
    """

    def __init__(self, sheet: Sheet, missing: Sequence[object], decimal: str | None, reserved: Collection[str]) -> None:
        marks = MISSING | {str(tidy(label(mark))).casefold() for mark in missing}
        columns = [Column(cells, marks) for cells in sheet.columns]
        filled = ~np.all([column.empty for column in columns], axis=0) if columns else np.empty(0, dtype=bool)
        if not filled.any():
            raise DataError("The table has a header but no values.")
        if not filled.all():
            sheet = Sheet(
                sheet.headers,
                [cells[filled] for cells in sheet.columns],
                sheet.lines[filled],
                sheet.place,
                sheet.delimiter,
                sheet.notes,
            )
            columns = [Column(cells, marks) for cells in sheet.columns]
        self.sheet, self.columns, self.headers, self.decimal = sheet, columns, sheet.headers, decimal
        self.left = [k for k, header in enumerate(sheet.headers) if header]
        self.reserved, self.notes = reserved, list(sheet.notes)
        self.numbers = cache(self._numbers)
        self._clock: int | None = None

    def _numbers(self, k: int) -> Numbers:
        """A column's numbers. Its own cells settle the decimal mark, or else those of the whole table."""
        column = self.columns[k]
        marks = (
            {self.decimal}
            if self.decimal
            else column.marks or set().union(*(other.marks for other in self.columns if len(other.marks) == 1))
        )
        if (
            len(marks) != 1
            and column.unclear
            and ("," in column.unclear or self.sheet.delimiter == ";" or len(column.marks) > 1)
        ):
            raise DataError(
                f"{self.sheet.where(k, column.row_of(column.unclear))}: in {column.unclear!r} the "
                f"{'comma' if ',' in column.unclear else 'point'} could mark either decimals or thousands. Pass "
                "decimal=',' or decimal='.'."
            )
        return min(
            (column.numbers(mark) for mark in sorted(marks or ".", reverse=True)),
            key=lambda found: int(found.words.sum()),
        )

    def is_text(self, k: int) -> bool:
        """Whether most of a column's cells are words."""
        column = self.columns[k]
        if column.numeric:
            return False
        sample = [column.distinct[code] for code in column.codes[~column.empty][:500]]
        return sum(map(is_number, sample)) < len(sample) / 2

    def named(self, name: object, what: str) -> int:
        """Take the column that the user has named."""
        headers = [self.headers[k] for k in self.left]
        if not (found := match([label(name)], headers)):
            raise DataError(f"{what}={name!r} names no column. {choices(name, headers)}")
        return self.take(self.left[headers.index(found[label(name)])])

    def take(self, k: int) -> int:
        """Mark a column as having its role."""
        self.left.remove(k)
        return k

    def like(self, pattern: re.Pattern[str]) -> list[int]:
        """The columns left whose names are of one kind."""
        return [
            k
            for k in self.left
            if pattern.fullmatch(simplified(self.headers[k])) and self.headers[k] not in self.reserved
        ]

    def time(self, name: str | None, dayfirst: bool | None) -> tuple[Array, str]:
        """The times, and their column's header."""
        if name is not None:
            k = self.named(name, "time")
        else:
            ranks = {
                k: usual.time_rank(self.headers[k])
                for k in self.left
                if self.headers[k] not in self.reserved and not self.columns[k].empty.all()
            }
            best = [k for k, rank in ranks.items() if rank == max(1, *ranks.values())]
            # A date that is the same in every row, such as that of the export, is no time axis.
            best = [k for k in best if len(self.columns[k].labels()[1]) > 1] or best if len(best) > 1 else best
            if not best and (own := [h for h in self.headers if h in self.reserved and usual.time_rank(h) == 2]):
                raise DataError(
                    f"The model has a symbol {own[0]}, like the table's times. If it means time, declare "
                    f"Model(..., time={own[0]}); otherwise rename it."
                )
            if len(best) != 1:
                headers = listed(repr(self.headers[k]) for k in best or self.left)
                problem = (
                    f"Each of the columns {headers} could be the time"
                    if best
                    else f"None of the columns {headers} has a usual name for time"
                )
                raise DataError(f"{problem}. Pass time= the name of the right one.")
            k = self.take(best[0])
        column = self.columns[k]
        if column.empty.any():
            raise DataError(
                f"{self.sheet.where(k, int(np.argmax(column.empty)))}: there are values, but no time "
                f"({column.text(int(np.argmax(column.empty)))!r}). Fill it in, or delete the {self.sheet.place}."
            )
        if not column.numeric and (special := special_times(column, dayfirst, lambda row: self.sheet.where(k, row))):
            times, unit = special
            self.notes += [f"{self.headers[k]!r} is counted in {unit}."] * bool(unit)
            self._clock = k if unit == HOURS and times.max() < 24 else None
            return times, unit or self.headers[k]
        found = self.numbers(k)
        if (bad := found.words | found.below | (found.value == -np.inf)).any():
            row = int(np.argmax(bad))
            kind = "a date among numbers" if is_date(tidy(column.cells[row])) else "not a time"
            raise DataError(
                f"{self.sheet.where(k, row)}: {column.text(row)!r} is {kind}. Correct it, or pass time= the name of "
                "another column."
            )
        return found.value, self.headers[k]

    def require_one_day(self, time: Array, series: list[Array]) -> None:
        """Refuse clock times that go back within a series, since they may have passed midnight."""
        if (k := self._clock) is None:
            return
        repeats = [self.columns[j].labels()[0] for j in self.like(usual.REPLICATE)]
        if (back := (pd.Series(time).groupby([*series, *repeats]).diff() < 0).to_numpy()).any():
            row = int(np.argmax(back))
            raise DataError(
                f"{self.sheet.where(k, row)}: the clock goes back to {self.columns[k].text(row)!r}. If that is the "
                "next day, add the dates or count on past 24:00; otherwise sort the rows."
            )

    def long_form(self, observable: str | None, value: str | None) -> tuple[int, int] | None:
        """The columns of names and of values, if the table has a row for each measurement."""
        names = (
            [self.named(observable, "observable")]
            if observable is not None
            else [k for k in self.like(usual.OBSERVABLE) if self.is_text(k)]
        )
        values = (
            [self.named(value, "value")]
            if value is not None
            else [k for k in self.like(usual.VALUE) if not self.is_text(k)]
        )
        asked = observable is not None or value is not None
        plain = [
            k
            for k in self.left
            if not (
                usual.experiment_rank(self.headers[k])
                or k in self.like(usual.REPLICATE) + self.like(usual.REMARK) + self.like(usual.SD)
            )
        ]
        if (
            names
            and not values
            and (
                asked or (len(self.columns[names[0]].labels()[1]) > 1 and simplified(self.headers[names[0]]) != "name")
            )
        ):
            values = [k for k in plain if not self.is_text(k) and self.headers[k] not in self.reserved]
            values = values if asked or len(values) == 1 else []
        if values and not names and (asked or simplified(self.headers[values[0]]) == "value"):
            names = [k for k in plain if self.is_text(k)]
        if not asked and not (names and values):
            return None
        for found, what, own in ((names, "observable", "observable"), (values, "value", "value")):
            found[:] = [k for k in found if simplified(self.headers[k]) == own] or found
            if len(found) != 1:
                raise DataError(
                    "It is not clear which of the columns "
                    f"{listed(repr(self.headers[k]) for k in found or self.left)} holds the {what}s. Pass {what}= "
                    "its name."
                )
        self.left = [k for k in self.left if k not in (names[0], values[0])]
        return names[0], values[0]

    def experiments(self, name: object, keys: list[Array]) -> tuple[Array, tuple[object, ...]]:
        """Each row's experiment, and the labels. Rows with equal `keys` are replicates unless told apart."""
        chosen = (
            self._experiment_columns(keys)
            if name is None
            else []
            if name is False
            else [self.named(each, "experiment") for each in (name if isinstance(name, list | tuple) else [name])]
        )
        if not chosen:
            return np.zeros(len(self.sheet.lines), dtype=int), (1,)
        parts = [self._filled_down(k) for k in chosen]
        codes, distinct = (
            pd.MultiIndex.from_arrays([codes for codes, _ in parts]).factorize()
            if len(parts) > 1
            else (parts[0][0], [(k,) for k in range(len(parts[0][1]))])
        )
        labels = ["/".join(names[code] for code, (_, names) in zip(row, parts, strict=True)) for row in distinct]
        whole = all(text.lstrip("-").isdecimal() and str(int(text)) == text for text in labels)
        self.notes.append(f"Experiments are told apart by {listed(repr(self.headers[k]) for k in chosen)}.")
        return np.asarray(codes), tuple(map(int, labels) if whole else labels)

    def names(self, k: int) -> tuple[Array, list[str]]:
        """A column's labels. A rare spelling that differs from a common one only in case or a full stop is a slip."""
        codes, names = self.columns[k].labels()
        counts, common = np.bincount(codes[codes >= 0], minlength=len(names)), dict[str, int]()
        target = np.arange(len(names))
        for j in np.argsort(-counts, kind="stable").tolist():
            usual_one = common.setdefault(unicodedata.normalize("NFKC", names[j]).rstrip(".").casefold(), j)
            if len(names[j]) > 1 and 4 * counts[j] <= counts[usual_one]:
                target[j] = usual_one
                self.notes.append(f"Under {self.headers[k]!r}, {names[j]!r} is read as {names[usual_one]!r}.")
        renumbered, kept = pd.factorize(target)
        return np.append(renumbered, -1)[codes], [names[j] for j in kept]

    def _filled_down(self, k: int) -> tuple[Array, list[str]]:
        """Labels, of which each may stand once at the top of its rows, as in merged cells."""
        codes, names = self.names(k)
        if (blank := codes < 0).any():
            if blank[0] or np.bincount(codes[~blank]).max() > 1:
                raise DataError(
                    f"{self.sheet.where(k, int(np.argmax(blank)))}: the experiment is missing. Fill it in, or pass "
                    "experiment=False if there is only one."
                )
            codes = np.maximum.accumulate(codes)
        return codes, names

    def _experiment_columns(self, keys: list[Array]) -> list[int]:
        def distinct(*columns: Array) -> int:
            return int((~pd.DataFrame(dict(enumerate(columns))).duplicated()).sum())

        rows = len(self.sheet.lines)
        ranks = {
            k: usual.experiment_rank(self.headers[k])
            for k in self.left
            if self.headers[k] not in self.reserved and not self.columns[k].empty.all()
        }
        top = max(ranks.values(), default=0)
        if top < 2 and (alone := distinct(*keys)) == rows:
            return []
        candidates = [k for k, rank in ranks.items() if (rank == top if top >= 2 else rank or self.is_text(k))]
        codes = {k: self.columns[k].labels()[0] for k in candidates}
        if top < 2:
            # Only a column that parts rows of one time, and has several times to each label, can matter.
            aside = self.like(usual.REPLICATE) + self.like(usual.REMARK)
            candidates = [
                k
                for k in candidates
                if distinct(codes[k], *keys) > alone
                and distinct(codes[k], keys[0]) >= 2 * distinct(codes[k])
                and (ranks[k] or (k not in aside and codes[k].min() >= 0))
            ]
            if not any(ranks[k] for k in candidates):
                if not (
                    parting := [k for k in candidates if distinct(codes[k], *keys) == rows and not self.reserved_in(k)]
                ):
                    return []
                raise DataError(
                    f"Times repeat, and the column {self.headers[parting[0]]!r} tells the repeats apart. Pass "
                    f"experiment={self.headers[parting[0]]!r} if they are separate experiments, or experiment=False "
                    "if they are replicates."
                )
            candidates = [k for k in candidates if ranks[k]]
        first = candidates[0]
        if any(
            distinct(codes[first], codes[k]) > min(distinct(codes[first]), distinct(codes[k])) for k in candidates[1:]
        ):
            names = [self.headers[k] for k in candidates]
            raise DataError(
                f"Each of the columns {listed(map(repr, names))} could tell the experiments apart. Pass experiment= "
                f"one of them, or a list: experiment={names!r}."
            )
        if (
            top == 2
            and rows > 2
            and codes[first].min() >= 0
            and distinct(codes[first], keys[0]) == distinct(codes[first]) > 1
            and distinct(keys[0]) > 1
        ):
            raise DataError(
                f"Each {self.headers[first]!r} was measured at one time only. Pass experiment=False if they are "
                f"samples of one time course, or experiment={self.headers[first]!r} if each has a course of its own."
            )
        return [self.take(first)]

    def reserved_in(self, k: int) -> bool:
        """Whether a column's cells are names that the model uses."""
        return all(name in self.reserved for name in self.columns[k].labels()[1])
