"""Units of time, the only units that fermsense converts by itself."""

from fermsense.core.errors import unknown_name

_SPELLINGS = {
    0.001: "ms msec millisecond milliseconds",
    1.0: "s sec secs second seconds",
    60.0: "min mins minute minutes",
    3600.0: "h hr hrs hour hours",
    86400.0: "d day days",
}
_SECONDS = {name: seconds for seconds, names in _SPELLINGS.items() for name in names.split()}


def is_time_unit(unit: str) -> bool:
    return unit.strip().casefold() in _SECONDS


def seconds_in(unit: str) -> float:
    if not is_time_unit(unit):
        raise unknown_name("time unit", unit, ["s", "min", "h", "d"])
    return _SECONDS[unit.strip().casefold()]
