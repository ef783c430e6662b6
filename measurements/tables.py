"""A delimited text file or a DataFrame to a `Table` of named columns whose cells are still text."""

import csv
import io
import re
from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd

from fermsense.core.arrays import Array
from fermsense.core.errors import InputError, located, unknown_name
from fermsense.core.files import decode, read_bytes

LARGEST_TABLE = 2 * 2**30

_DELIMITERS = "\t;,"
_STARTS_LIKE_DATA = re.compile(r"[+-]?[.,]?\d[\d\s.,:/eET+-]*$")
_UNIT = re.compile(r"(.*?)\s*(?:\[(.*)\]|\((.*)\))")


@dataclass(frozen=True)
class Column:
    header: str
    name: str
    unit: str
    cells: pd.Series


@dataclass(frozen=True)
class Table:
    """`lines` holds each row's line number, for messages. Whoever changes a reading adds to `notes`."""

    columns: list[Column]
    lines: Array
    notes: list[str] = field(default_factory=list)

    def find(self, name: str) -> Column | None:
        """By the whole header or the name without its unit; in another case only if nothing else fits."""
        for fold in (str, str.casefold):
            found = [c for c in self.columns if fold(name.strip()) in (fold(c.header), fold(c.name))]
            if len(found) > 1:
                raise InputError(f"more than one column is called {name!r}")
            if found:
                return found[0]
        return None

    def column(self, name: str) -> Column:
        found = self.find(name)
        if found is None:
            raise unknown_name("column", name, [column.name for column in self.columns])
        return found


def _column(header: str, cells: pd.Series, unit: str = "") -> Column:
    match = _UNIT.fullmatch(header.strip())
    name, own_unit = (match[1], match[2] or match[3] or "") if match else (header.strip(), "")
    return Column(header.strip(), name, own_unit.strip() or unit.strip("()[] "), cells)


def table_from_frame(frame: pd.DataFrame) -> Table:
    frame = frame.reset_index(drop=frame.index.name is None and not isinstance(frame.index, pd.DatetimeIndex))
    columns = [_column(str(header), cells) for header, cells in frame.items()]
    return Table(columns, np.arange(1, len(frame) + 1))


def read_table(path: Path) -> Table:
    content = read_bytes(path, LARGEST_TABLE)
    with located(path):
        text = decode(content)
        reader = csv.reader(io.StringIO(text), delimiter=_delimiter(text), skipinitialspace=True)
        rows = [(reader.line_num, row) for row in reader if any(cell.strip() for cell in row)]
        return _assemble([line for line, _ in rows], pd.DataFrame([row for _, row in rows]).fillna(""))


def _delimiter(text: str) -> str:
    """The first delimiter that most lines hold; a comma comes last because it is also a decimal mark."""
    lines = [line for line in text[:65536].splitlines() if line.strip()]
    counts = Counter(mark for line in lines for mark in _DELIMITERS if mark in line)
    return next((mark for mark in _DELIMITERS if counts[mark] > len(lines) / 2), ",")


def _assemble(lines: list[int], grid: pd.DataFrame) -> Table:
    grid = grid.map(str.strip)
    top = [list(row) for row in grid.head(200).itertuples(index=False)]
    first = next((k for k, row in enumerate(top) if any(map(_STARTS_LIKE_DATA.match, row))), None)
    if first is None:
        raise InputError("holds no rows of data")
    if first == 0:
        raise InputError(f"line {lines[0]}: a row of column names must stand above the data")
    named = max(range(first), key=lambda k: (len(set(top[k]) - {""}), -k))
    headers, body = top[named], grid.iloc[first:].reset_index(drop=True)
    units = top[first - 1] if named < first - 1 else [""] * len(headers)
    notes = []
    filled = [k for k in body if (body[k] != "").any()]
    if any(not headers[k] for k in filled):
        headers = [header for header in headers if header]
        if len(headers) != len(filled):
            raise InputError(f"line {lines[named]}: a column that holds values has no name")
        body = body[filled]
        notes.append("the rows have more fields than the header; the always empty ones were passed over")
    columns = [_column(h, body[k], unit) for h, k, unit in zip(headers, body, units, strict=False) if h]
    return Table(columns, np.array(lines[first:]), notes)
