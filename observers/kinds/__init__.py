"""One file an observer. Each has `Keys`, its part of a sensor file, and `build(model, keys)`."""

import importlib
import pkgutil
from types import ModuleType

from fermsense.core.errors import require_names

NAMES = tuple(sorted(module.name for module in pkgutil.iter_modules(__path__)))


def find(name: str) -> ModuleType:
    require_names("observer", [name], NAMES)
    return importlib.import_module(f"{__name__}.{name}")
