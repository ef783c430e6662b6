"""Run files: several exports joined on one clock, with conversions, constants and schedules."""

from collections.abc import Mapping
from datetime import datetime
from pathlib import Path

import casadi as ca
import numpy as np

from fermsense.core.arrays import Array, flat
from fermsense.core.documents import NonNegative, Number, Schema, read_document, resolve, validate
from fermsense.core.errors import InputError, located
from fermsense.core.expressions import parse
from fermsense.core.units import seconds_in
from fermsense.measurements.cells import holds_stamps, numbers
from fermsense.measurements.clock import elapsed, time_column
from fermsense.measurements.run import Run, Signal
from fermsense.measurements.tables import Table, read_table


class _SignalKeys(Schema):
    shorthand = "expr"
    expr: str
    unit: str | None = None
    delay: NonNegative = 0.0


class _FileKeys(Schema):
    path: str
    time: str | None = None
    time_unit: str | None = None
    signals: dict[str, _SignalKeys]


class _RunKeys(Schema):
    name: str | None = None
    start: datetime | None = None
    time_unit: str = "h"
    constants: dict[str, Number] = {}
    initial: dict[str, Number] = {}
    schedules: dict[str, list[tuple[NonNegative, Number]]] = {}
    files: list[_FileKeys] = []


def read_run_file(path: Path) -> Run:
    document = read_document(path)
    with located(path):
        keys = validate(_RunKeys, document.content)
        seconds_in(keys.time_unit)
        signals, notes, used = {}, [], set[str]()
        for name, steps in keys.schedules.items():
            with located(f"schedules.{name}"):
                signals[name] = Signal(*np.reshape(steps, (-1, 2)).T)
        sources = [resolve(entry.path, path.parent) for entry in keys.files]
        for entry, source in zip(keys.files, sources, strict=True):
            table = read_table(source)
            with located(entry.path):
                for name, signal in _signals(entry, table, keys, used).items():
                    if name in signals:
                        raise InputError(f"the signal {name!r} is defined twice")
                    signals[name] = signal
            notes += [f"{entry.path}: {note}" for note in table.notes]
    return Run(
        signals,
        keys.constants,
        keys.initial,
        keys.name or path.stem,
        keys.time_unit,
        auxiliary=frozenset(used),
        notes=tuple(notes),
        sources=(path, *sources),
    )


def _signals(entry: _FileKeys, table: Table, keys: _RunKeys, used: set[str]) -> dict[str, Signal]:
    clock = table.column(entry.time) if entry.time else time_column(table)
    if holds_stamps(clock) and keys.start is None:
        raise InputError("its times are dates, so the run file needs 'start', the moment that is time zero")
    times = elapsed(clock, table, keys.time_unit, entry.time_unit or clock.unit or keys.time_unit, keys.start)
    if early := int((times < 0).sum()):
        table.notes.append(f"{early} row(s) from before the start were left out")
    signals = {}
    for name, source in entry.signals.items():
        with located(f"signals.{name}"):
            column = table.find(source.expr)
            values = numbers(column, table) if column else _convert(source.expr, table, keys.constants, used)
        keep = np.isfinite(values) & (times >= 0)
        unit = source.unit or (column.unit if column else "")
        signals[name] = Signal(times[keep], values[keep], unit, source.delay)
    return signals


def _convert(text: str, table: Table, constants: Mapping[str, float], used: set[str]) -> Array:
    formula = parse(text)
    used.update(name for name in formula.names if name in constants)
    columns = {name: numbers(table.column(name), table) for name in formula.names if name not in constants}
    if not columns:
        raise InputError("the formula uses no column; a fixed value belongs under [constants]")
    cells = ca.SX.sym("cells", len(columns))
    expression = formula.build({**constants, **dict(zip(columns, ca.vertsplit(cells), strict=True))})
    stacked = np.array(list(columns.values()))
    values = flat(ca.Function("convert", [cells], [expression]).map(stacked.shape[1])(stacked))
    missing = np.isnan(stacked).any(axis=0)
    if (failed := ~missing & ~np.isfinite(values)).any():
        raise InputError(f"line {table.lines[np.argmax(failed)]}: the formula gives no finite value")
    return np.where(missing, np.nan, values)
