"""Finding the table in a grid: its header, which way it runs, and the rows that are not part of it."""

from dataclasses import dataclass
from itertools import zip_longest
from typing import Any

import numpy as np
import pandas as pd

from odefit.arrays import Array
from odefit.data.cells import MISSING, is_number, label, tidy
from odefit.data.dates import is_date, is_time
from odefit.data.names import simplified
from odefit.data.sources import Grid
from odefit.data.vocabulary import OBSERVABLE, SUMMARY, experiment_rank, time_rank
from odefit.errors import DataError, listed

# The header is looked for in this many rows, and judged by this many cells.
_DEPTH, _SAMPLE = 200, 50


@dataclass(frozen=True)
class Sheet:
    """Columns under their headers. `lines` numbers the records as the file does: its rows, or its columns."""

    headers: list[str]
    columns: list[Array]
    lines: Array
    place: str = "row"
    delimiter: str = ""
    notes: tuple[str, ...] = ()

    def where(self, column: int, row: int) -> str:
        """Name a cell."""
        return f"{'Column' if self.place == 'row' else 'Row'} {self.headers[column]!r}, {self.place} {self.lines[row]}"


def sheet_of_frame(frame: pd.DataFrame, time: str | None, transposed: bool | None) -> Sheet:
    """A DataFrame's columns, with its index if that means something. Rows are numbered from 0."""
    if isinstance(frame.columns, pd.MultiIndex):
        raise DataError("The DataFrame has several levels of column names. Flatten them into one.")
    headers = [label(name) for name in frame.columns]
    timed = any(map(time_rank, headers)) or (time is not None and label(time) in headers)
    named = any(name is not None and label(name) not in headers for name in frame.index.names)
    if named or (not timed and frame.index.dtype.kind not in "iu"):
        name = "time" if frame.index.dtype.kind in "fMm" else ""
        frame = frame.rename_axis([n if n is not None else name for n in frame.index.names]).reset_index(
            allow_duplicates=True
        )
        headers = [label(name) for name in frame.columns]
        timed = timed or any(map(time_rank, headers))
    if transposed or (transposed is None and not timed and time is None):
        rows = [list(frame.columns), *frame.to_numpy(dtype=object).tolist()]
        return sheet_of_grid(Grid(rows), time, None, transposed)
    columns = [
        column.to_numpy()
        if isinstance(column.dtype, np.dtype) and column.dtype.kind in "fiub"
        else column.to_numpy(dtype=object)
        for _, column in frame.items()
    ]
    return Sheet(headers, columns, np.arange(len(frame)))


def _is_remark(row: list[Any]) -> bool:
    return (
        bool(row)
        and isinstance(row[0], str)
        and row[0].lstrip().startswith(("#", "//"))
        and not row[0].startswith("#N/A")
    )


def _header(top: list[list[Any]], time: str | None, transposed: bool | None) -> tuple[int, int, bool]:
    """The row and column of the time's header, and whether the times run to its right."""
    found = []
    for r, row in enumerate(top):
        filled = [c for c, cell in enumerate(row) if cell != ""]
        if len(filled) < 2:
            continue
        right = [row[c] for c in filled[1:]][:_SAMPLE]
        worded = sum(not (is_number(row[c]) or is_date(row[c])) for c in filled) > len(filled) / 2
        for c in filled:
            name = label(row[c]).lstrip("#/ ")
            rank = time_rank(name) if time is None else 2 * (simplified(name) == simplified(label(time)))
            if not (rank or c == filled[0]):
                continue
            below = [other[c] for other in top[r + 1 :] if len(other) > c and other[c] != "" and not _is_remark(other)][
                :_SAMPLE
            ]
            down = sum(map(is_time, below))
            if (
                transposed is not True
                and (worded or rank == 2)
                and down >= max(len(below) / 2, 1)
                and not is_time(row[c])
            ) and (rank or (worded and time is None and sum(map(is_date, below)) >= down)):
                found.append(((rank > 0, down / len(below) > 0.8, min(len(filled), 3), -r), (r, c, False)))
            names = sum(not (is_number(cell) or is_date(cell)) for cell in below)
            if transposed is not False and c == filled[0] and names >= max(0.9 * len(below), 1) and len(right) > 1:
                plain = all(is_number(cell) or is_date(cell) for cell in right)
                if rank and sum(map(is_time, right)) > len(right) / 2:
                    found.append(((True, plain, 3 + plain, -r), (r, c, True)))
                elif (
                    time is None and all(map(is_time, right)) and (transposed or OBSERVABLE.fullmatch(simplified(name)))
                ):
                    found.append(((False, True, 3, -r), (r, c, True)))
        # A corner left empty, above names and beside times.
        beside = [
            other[filled[0] - 1]
            for other in top[r + 1 :]
            if filled[0] and len(other) >= filled[0] and other[filled[0] - 1] != ""
        ]
        if (
            transposed is not False
            and beside
            and all(is_time(row[c]) for c in filled)
            and not any(map(is_number, beside))
        ):
            found.append(((False, False, 3, -r), (r, filled[0] - 1, True)))
    if not found:
        first = next((row for row in top if sum(cell != "" for cell in row) > 1), None)
        if first is None:
            raise DataError(
                "The file holds no table: it needs a header, a column of times and a column of values. If it has "
                "them, pass delimiter=."
            )
        if not any(is_time(cell) for row in top for cell in row):
            raise DataError("The table has a header but no numbers. Check that this is the right file and sheet.")
        wanted = (
            "No column has a usual name for time (time, t, day, year, date, ...)"
            if time is None
            else f"There is no column {time!r}"
        )
        raise DataError(
            f"{wanted} with times under it; the first row has "
            f"{listed(repr(label(cell)) for cell in first if cell != '')}. "
            "Pass time= the name of that column, or transposed=True if the times run along a row."
        )
    return max(found)[1]


def sheet_of_grid(grid: Grid, time: str | None, header: int | None, transposed: bool | None) -> Sheet:
    """Cut the table out of a grid. `header` is its row, counted from 1, if the user has said."""
    skipped = (header or 1) - 1
    top = [[tidy(cell) for cell in row] for row in grid.rows[skipped : skipped + _DEPTH]]
    r, c, across = _header(top, time, transposed)
    rows, notes = grid.rows, list(grid.notes)
    r += skipped
    if across:
        # Rows above the times that are about as full, such as the mouse, describe the samples too.
        width = sum(cell != "" for cell in top[r - skipped])
        described = [
            row
            for row in rows[skipped:r]
            if len(row) > c + 1
            and label(row[c])
            and not _is_remark(row)
            and (sum(label(cell) != "" for cell in row) > min(2, width - 1) or experiment_rank(label(row[c])))
        ]
        times = [rows[r][c] if time_rank(label(rows[r][c])) or time is not None else "time", *rows[r][c + 1 :]]
        others = [
            row[c:]
            for row in [*described, *rows[r + 1 :]]
            if not _is_remark(row) and any(label(cell) for cell in row[c + 1 :])
        ]
        rows, r, c, first = [list(row) for row in zip_longest(times, *others, fillvalue="")], 0, 0, c + 1
        notes.append("The table is transposed: each column is a sample.")
    else:
        first = 1
    headers = [label(cell) for cell in rows[r]]
    if _is_remark(headers):
        headers[0] = headers[0].lstrip("#/ ")
        if grid.delimiter == " " and not headers[0]:
            headers, c = headers[1:], c - 1
    kept = [k for k in range(r + 1, len(rows)) if not _aside(rows[k], c, headers)]
    while kept and len(rows[kept[-1]]) and _is_footer(rows[kept[-1]], c, rows[kept[-2:][0]]):
        notes.append(
            f"{'Column' if across else 'Row'} {kept.pop() + first} is taken as a summary or a remark, and left out."
        )
    body = [rows[k] for k in kept]
    if grid.delimiter == " " and not across:
        body = _aligned(body, headers, kept)
    cells = np.full((len(body), max([len(headers), *map(len, body)])), "", dtype=object)
    for k, row in enumerate(body):
        cells[k, : len(row)] = row
    last = max(k for k, name in enumerate(headers) if name)
    if grid.delimiter == "," and not across:
        for k in np.flatnonzero((cells[:, last + 1 :] != "").any(axis=1)).tolist():
            if is_number(tidy(cells[k, last + 1])):
                raise DataError(
                    f"Row {kept[k] + 1} has more values than the header has names: {','.join(body[k])[:80]!r}. If its "
                    "numbers hold commas, quote them or save the table with semicolons; otherwise name the column."
                )
    headers += [""] * (cells.shape[1] - len(headers))
    if not across and not time_rank(headers[c]) and time is None:
        notes.append(f"The dates under {headers[c]!r} are taken as time.")
        headers[c] = "date"
    return Sheet(
        headers,
        list(cells.T),
        np.array(kept, dtype=int) + first,
        "column" if across else "row",
        grid.delimiter,
        tuple(notes),
    )


def _aside(row: Any, c: int, headers: list[str]) -> bool:
    """Whether a row is empty, a comment, the header again, or units: anything with neither time nor number."""
    cell = row[c] if len(row) > c else ""
    if isinstance(cell, str) and cell[:1].isdigit() and not _is_remark(row):
        return False
    cells = [tidy(each) for each in row]
    if _is_remark(cells) or [label(each) for each in row][: len(headers)] == headers[: len(row)]:
        return True
    return not (
        is_time(tidy(cell))
        and label(cell).casefold() not in MISSING
        and sum(each != "" for each in cells) > isinstance(cell, str)
    ) and not any(map(is_number, cells))


def _is_footer(row: Any, c: int, above: Any) -> bool:
    words = [label(cell) for cell in row if label(cell)]
    timeless = len(row) <= c or not is_time(tidy(row[c]))
    # A spreadsheet's row of totals may sum the times too.
    if words[0].rstrip(":").casefold() in ("total", "grand total", "sum") and label(above[0]) != words[0]:
        return timeless or len(words) < sum(bool(label(cell)) for cell in above)
    return timeless and (
        bool(SUMMARY.fullmatch(simplified(words[0]).rstrip(":"))) or (len(words) == 1 and not is_number(words[0]))
    )


def _aligned(body: list[Any], headers: list[str], kept: list[int]) -> list[Any]:
    """With spaces for delimiters, nothing says which cell a short row lacks. R writes row names without a header."""
    if body and all(len(row) == len(headers) + 1 and row[0] == str(k) for k, row in enumerate(body, 1)):
        return [row[1:] for row in body]
    for k, row in zip(kept, body, strict=True):
        if len(row) != len(headers):
            raise DataError(
                f"Row {k + 1} has {len(row)} cells where the header has {len(headers)}: {' '.join(row)[:80]!r}. "
                "Write NA for a missing value, quote names that hold spaces, or pass delimiter=."
            )
    return body
