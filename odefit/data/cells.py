"""Reading cells as numbers, however they are written."""

import numbers
import re
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from odefit.arrays import Array

MISSING = frozenset(["", *"na n/a n.a. #n/a <na> nan nd n.d. n.d null none missing - -- . ?".split()])
_TIDY = str.maketrans(
    {
        **{chr(0xFEE0 + code): chr(code) for code in range(33, 127)},  # full-width forms
        **dict.fromkeys("−–—‐‑", "-"),
        **dict.fromkeys("\xa0\u202f\u2009", " "),
        **dict.fromkeys("\u200b\ufeff", ""),
        "≤": "<",
        "’": "'",
    }
)
_INVISIBLE = str.maketrans("", "", "\ufeff\u200b\0")
_UNPLAIN = re.compile(r"[^0-9eE+\-.]")


def _pattern(decimal: str) -> re.Pattern[str]:
    grouping = "[ ',]" if decimal == "." else "[ '.]"
    whole, mark = rf"(?:\d+|[1-9]\d{{0,2}}(?:{grouping}\d{{3}})+)", re.escape(decimal)
    return re.compile(rf"(<=?\s*)?([+-]?(?:{whole}(?:{mark}\d*)?|{mark}\d+)(?:[eE][+-]?\d+)?)", re.ASCII)


_NUMBER = {mark: _pattern(mark) for mark in ".,"}


def tidy(cell: Any) -> Any:
    """Text without stray spaces and typographic signs, "" for nothing, and anything else as it is."""
    if isinstance(cell, str):
        return (cell if cell.isascii() else cell.translate(_TIDY)).strip()
    return "" if cell is None or cell is pd.NA or cell is pd.NaT or cell != cell else cell


def label(cell: Any) -> str:
    """A cell as a name."""
    if isinstance(cell, str):
        return " ".join(cell.translate(_INVISIBLE).split())
    cell = tidy(cell)
    return str(int(cell)) if isinstance(cell, float) and cell.is_integer() else str(cell)


def is_number(cell: Any) -> bool:
    """Whether a tidy cell is a number with either decimal mark."""
    return (
        any(pattern.fullmatch(cell) for pattern in _NUMBER.values())
        if isinstance(cell, str)
        else isinstance(cell, numbers.Real)
    )


def _number(text: str, decimal: str) -> tuple[float, bool] | None:
    if (found := _NUMBER[decimal].fullmatch(text)) is None:
        return None
    digits = re.sub("[ ',]" if decimal == "." else "[ '.]", "", found[2]).replace(",", ".")
    return float(digits), bool(found[1])


class Column:
    """The cells of one column, each distinct one tidied once."""

    def __init__(self, cells: Array, missing: Collection[str]) -> None:
        self.numeric = cells.dtype.kind in "fiub"
        self.cells, self._missing = cells, missing
        self.marks: set[str] = set()
        self.unclear: str | None = None
        if self.numeric:
            self.empty = np.isnan(cells.astype(float))
            for text in missing:
                if (found := _number(text, ".")) is not None:
                    self.empty |= cells == found[0]
            return
        self.codes, distinct = pd.factorize(cells, use_na_sentinel=False)
        self.distinct = [tidy(cell) for cell in distinct]
        self._blank = np.array(
            [(cell.casefold() if isinstance(cell, str) else label(cell)) in missing for cell in self.distinct],
            dtype=bool,
        )
        self.empty = self._blank[self.codes]
        self._find_marks(cell for cell in self.distinct if isinstance(cell, str) and ("," in cell or "." in cell))

    def _find_marks(self, texts: Iterable[str]) -> None:
        """Note the decimal marks that some cell proves, and a cell that could be read either way."""
        for text in texts:
            if "." in self.marks and "," not in text:
                continue
            fits = [mark for mark, pattern in _NUMBER.items() if pattern.fullmatch(text)]
            if len(fits) == 1:
                self.marks.add(fits[0])
            elif fits and (self.unclear is None or "," in text):
                self.unclear = text

    def text(self, row: int) -> str:
        """A cell as it was found."""
        return label(self.cells[row])

    def row_of(self, text: str) -> int:
        """The first row that holds a text."""
        return int(np.argmax(self.codes == self.distinct.index(text)))

    def numbers(self, decimal: str) -> "Numbers":
        """Read the cells with a given decimal mark."""
        if self.numeric:
            return Numbers(
                np.where(self.empty, np.nan, self.cells.astype(float)), *np.zeros((2, len(self.cells)), dtype=bool)
            )
        value, below = np.full(len(self.distinct), np.nan), np.zeros(len(self.distinct), dtype=bool)
        filled = np.flatnonzero(~self._blank)
        cells = [self.distinct[k] for k in filled]
        try:
            if decimal != "." or _UNPLAIN.search("".join(cells)):
                raise ValueError
            value[filled] = [float(cell) for cell in cells]
        except (TypeError, ValueError):
            for k, cell in zip(filled, cells, strict=True):
                if isinstance(cell, str):
                    endless = cell.casefold() in ("inf", "infinity", "∞")
                    value[k], below[k] = (np.inf, False) if endless else _number(cell, decimal) or (np.nan, False)
                elif isinstance(cell, numbers.Real):
                    value[k] = float(cell)
        return Numbers(value[self.codes], below[self.codes], (np.isnan(value) & ~self._blank)[self.codes])

    def labels(self) -> tuple[Array, list[str]]:
        """Each row's place among the distinct names; -1 if it is blank. "NA" and "none" are names here."""
        codes, distinct = pd.factorize(self.cells, use_na_sentinel=False)
        merged, names = pd.factorize(np.array([label(cell) or None for cell in distinct], dtype=object))
        return merged[codes], list(names)


@dataclass(frozen=True)
class Numbers:
    """A column's numbers (NaN where there is none), which are upper limits, and which cells are words."""

    value: Array
    below: Array
    words: Array
