"""Soft sensors for bioreactors: audit, fit, observe and export to C from one symbolic model."""

import importlib
from typing import Any

_HOMES = {
    "core.errors": "FermsenseError FermsenseWarning InputError JobError",
    "measurements": "Run Signal read_run",
    "models": "Feed Model Output Reaction Regime Simulation Variable define_model load_model save_model simulate",
    "identifiability": "Audit audit",
    "estimation": "Fit Problem Unknown fit",
    "observers": "Estimates Observer Sensor define_sensor load_sensor observe",
    "embedded": "Export export",
    "studies": "Study demo study",
}
_MODULES = {name: module for module, names in _HOMES.items() for name in names.split()}

__all__ = sorted(_MODULES)


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
