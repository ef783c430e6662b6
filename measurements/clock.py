"""A table's time column to times since the start of the run."""

from datetime import datetime

import numpy as np
import pandas as pd

from fermsense.core.arrays import Array
from fermsense.core.errors import InputError
from fermsense.core.units import seconds_in
from fermsense.measurements.cells import holds_stamps, numbers, stamps
from fermsense.measurements.tables import Column, Table


def time_column(table: Table) -> Column:
    return table.find("time") or next((c for c in table.columns if c.name == "t"), table.columns[0])


def elapsed(column: Column, table: Table, unit: str, own_unit: str, start: datetime | None) -> Array:
    """Times in `unit`, from stamps or from numbers in `own_unit`. Without `start`, the first stamp is 0."""
    if holds_stamps(column):
        moments = stamps(column, table)
        times = (moments - pd.Timestamp(start or moments.iloc[0])).dt.total_seconds().to_numpy()
        times = times / seconds_in(unit)
    else:
        times = numbers(column, table)
        if seconds_in(own_unit) != seconds_in(unit):
            times = times * seconds_in(own_unit) / seconds_in(unit)
    if np.isnan(times).any():
        raise InputError(f"line {table.lines[np.argmax(np.isnan(times))]}: the time is missing")
    if (backwards := np.flatnonzero(np.diff(times) < 0)).size:
        row = backwards[0] + 1
        earlier, later = column.cells.iloc[row - 1], column.cells.iloc[row]
        raise InputError(f"line {table.lines[row]}: time runs backwards, from {earlier} to {later}")
    return times
