"""A column's cells to numbers or time stamps."""

import numpy as np
import pandas as pd

from fermsense.core.arrays import Array
from fermsense.core.errors import InputError
from fermsense.measurements.tables import Column, Table

_MISSING = ("", "na", "n.a.", "n/a", "nan", "-")
_DAY_FIRST = r"^(\d{1,2})\.(\d{1,2})\.(\d{4})"


def _refuse_first(bad: Array, column: Column, table: Table, expected: str) -> None:
    if bad.any():
        row = int(np.argmax(bad))
        raise InputError(
            f"line {table.lines[row]}, column {column.name!r}: {column.cells.iloc[row]!r} is not {expected}"
        )


def numbers(column: Column, table: Table) -> Array:
    """NaN where a reading is missing."""
    if pd.api.types.is_numeric_dtype(column.cells):
        return column.cells.to_numpy(dtype=float, na_value=np.nan)
    text = column.cells.fillna("").astype(str)
    values = pd.to_numeric(text.str.replace(",", "."), errors="coerce").to_numpy(dtype=float)
    _refuse_first(~np.isfinite(values) & ~text.str.lower().isin(_MISSING).to_numpy(), column, table, "a number")
    return values


def holds_stamps(column: Column) -> bool:
    if pd.api.types.is_numeric_dtype(column.cells):
        return False
    return bool(column.cells.head(20).astype(str).str.match(r"\d+[./-]\d+[./-]\d+").any())


def stamps(column: Column, table: Table) -> pd.Series:
    text = column.cells.astype(str).str.replace(
        _DAY_FIRST, lambda date: f"{date[3]}-{date[2]:0>2}-{date[1]:0>2}", regex=True
    )
    parsed = pd.to_datetime(text, format="ISO8601", errors="coerce")
    _refuse_first(parsed.isna().to_numpy(), column, table, "a date and time")
    return parsed
