"""Times that are not plain numbers: dates, clock times, and numbers with a word."""

import datetime as dt
import re
from collections.abc import Callable
from typing import Any

import numpy as np
from dateutil import parser

from odefit.arrays import Array
from odefit.data.cells import Column, is_number
from odefit.errors import DataError

HOURS = "hours"
_CLOCK = re.compile(r"(\d+):([0-5]\d)(?::([0-5]\d(?:[.,]\d+)?))?")
_DAY_AND_MONTH = re.compile(r"(\d{1,2})([./-])(\d{1,2})\2(?:\d{4}|\d{2})(?!\d)")
_YEAR_FIRST = re.compile(r"\d{4}([./-])\d{1,2}(\1\d{1,2}(?!\d)|$)")
_MONTH_NAME = re.compile(
    r"(?=.*\d)(?:\w+,? )?(?:\d{1,2}\w{0,2}[ ./-]*)?(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*[ .,/-]*\d",
    re.IGNORECASE,
)
_WORDED = re.compile(r"([^\W\d]*)[ _]?(-?\d+(?:\.\d+)?) ?([^\W\d]*)")


def is_date(cell: Any) -> bool:
    """Whether a tidy cell looks like a date."""
    if isinstance(cell, str):
        return any(pattern.match(cell) for pattern in (_DAY_AND_MONTH, _YEAR_FIRST, _MONTH_NAME)) and not is_number(
            cell
        )
    return isinstance(cell, dt.date | np.datetime64)


def is_time(cell: Any) -> bool:
    """Whether a tidy cell could be a time of any kind."""
    worded = isinstance(cell, str) and bool(
        _CLOCK.fullmatch(cell) or _WORDED.fullmatch(cell) or cell.casefold() == "inf"
    )
    return is_number(cell) or is_date(cell) or worded or isinstance(cell, dt.time | dt.timedelta)


def special_times(column: Column, dayfirst: bool | None, where: Callable[[int], str]) -> tuple[Array, str] | None:
    """A column's times and what they count, if its first cell is no plain number."""
    cells, first = column.distinct, column.distinct[column.codes[0]]
    convert: Callable[[Any], Any]
    if is_date(first):
        dayfirst = _day_first(column, where) if dayfirst is None else dayfirst
        convert, unit = (lambda cell: _date(cell, dayfirst)), "days from {}"
    elif isinstance(first, dt.time | dt.timedelta) or (isinstance(first, str) and _CLOCK.fullmatch(first)):
        convert, unit = _hours, HOURS
    elif isinstance(first, str) and not is_number(first) and (worded := _WORDED.fullmatch(first)):
        words = _words(worded)
        convert, unit = (
            (lambda cell: float(m[2]) if (m := _WORDED.fullmatch(str(cell))) and _words(m) == words else None),
            "",
        )
    else:
        return None
    values: list[Any] = [convert(cell) for cell in cells]
    if None in values:
        row = int(np.argmax(column.codes == values.index(None)))
        raise DataError(
            f"{where(row)}: {column.text(row)!r} is not a time like {column.text(0)!r} above it. Correct it, or "
            "write plain numbers."
        )
    if isinstance(values[0], dt.datetime):
        origin = min(values)
        unit, values = (
            unit.format(origin.isoformat(" ").removesuffix(" 00:00:00")),
            [(value - origin) / dt.timedelta(days=1) for value in values],
        )
    return np.array(values)[column.codes], unit


def _words(found: re.Match[str]) -> tuple[str, ...]:
    return tuple(word.casefold().removesuffix("s") or word.casefold() for word in (found[1], found[3]))


def _hours(cell: Any) -> float | None:
    if isinstance(cell, dt.timedelta):
        return cell / dt.timedelta(hours=1)
    found = _CLOCK.fullmatch(str(cell))
    return int(found[1]) + int(found[2]) / 60 + float((found[3] or "0").replace(",", ".")) / 3600 if found else None


def _day_first(column: Column, where: Callable[[int], str]) -> bool:
    found = [m for cell in column.distinct if isinstance(cell, str) and (m := _DAY_AND_MONTH.match(cell))]
    if any(int(m[1]) > 12 for m in found) or any(int(m[3]) > 12 for m in found):
        return any(int(m[1]) > 12 for m in found)
    if unclear := [m.string for m in found if int(m[1]) != int(m[3])]:
        raise DataError(
            f"{where(column.row_of(unclear[0]))}: in {unclear[0]!r} either the day or the month could be first. "
            "Pass dayfirst=True or dayfirst=False."
        )
    return True


def _date(cell: Any, dayfirst: bool | None) -> dt.datetime | None:
    if not is_date(cell):
        return None
    if isinstance(cell, str):
        numeric = _DAY_AND_MONTH.match(cell)
        # dateutil would quietly swap a day and a month that do not fit.
        if numeric and int(numeric[3 if dayfirst else 1]) > 12:
            return None
        try:
            cell = dt.datetime.fromisoformat(cell)
        except ValueError:
            try:
                cell = parser.parse(cell, dayfirst=bool(numeric and dayfirst), default=dt.datetime(2000, 1, 1))
            except (ValueError, OverflowError):
                return None
    if not isinstance(cell, dt.datetime):
        return dt.datetime.fromisoformat(str(cell)[:26])
    return cell.astimezone(dt.UTC).replace(tzinfo=None) if cell.tzinfo else cell
