"""`read_run`: any way of giving a run, to a `Run`."""

from dataclasses import replace
from pathlib import Path
from typing import TypeAlias

import numpy as np
import pandas as pd

from fermsense.core.errors import InputError, located
from fermsense.core.files import PathLike
from fermsense.measurements.cells import holds_stamps, numbers
from fermsense.measurements.clock import elapsed, time_column
from fermsense.measurements.run import Run, Signal
from fermsense.measurements.run_file import read_run_file
from fermsense.measurements.tables import Table, read_table, table_from_frame

RunLike: TypeAlias = Run | pd.DataFrame | PathLike


def read_run(source: RunLike) -> Run:
    """Read a run file (.toml), a table, or a DataFrame. A `Run` is returned as it is."""
    if isinstance(source, Run):
        return source
    if isinstance(source, pd.DataFrame):
        with located("the DataFrame"):
            return _plain_run(table_from_frame(source))
    path = Path(source)
    if path.suffix.lower() == ".toml":
        return read_run_file(path)
    table = read_table(path)
    with located(path):
        return replace(_plain_run(table), name=path.stem, sources=(path,))


def _plain_run(table: Table) -> Run:
    clock = time_column(table)
    unit = "h" if holds_stamps(clock) else clock.unit or None
    times = elapsed(clock, table, unit or "h", unit or "h", start=None)
    if times[0] < 0:
        raise InputError(f"line {table.lines[0]}: the time is negative, but the model starts at time 0")
    signals = {}
    for column in table.columns:
        if column is not clock:
            if column.name in signals:
                raise InputError(f"more than one column is called {column.name!r}")
            values = numbers(column, table)
            signals[column.name] = Signal(times[np.isfinite(values)], values[np.isfinite(values)], column.unit)
    return Run(signals, time_unit=unit, rows=times, notes=tuple(table.notes))
