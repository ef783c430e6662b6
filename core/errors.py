"""The two ways a job ends badly, and the wording they share."""

import difflib
import importlib
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from types import ModuleType

_LONGEST_LIST = 12


class FermsenseError(Exception):
    """Base of every error that fermsense raises on purpose."""


class InputError(FermsenseError, ValueError):
    """A file or an argument is wrong. The command line exits with status 2."""


class JobError(FermsenseError, RuntimeError):
    """The input was understood but the job failed. The command line exits with status 1."""


class FermsenseWarning(UserWarning):
    """The job went on, but its result deserves a second look."""


def warn(message: str) -> None:
    warnings.warn(message, FermsenseWarning, stacklevel=3)


def listing(names: Iterable[str]) -> str:
    """Names for a message, cut short when there are many."""
    every = list(names)
    hidden = len(every) - _LONGEST_LIST
    return ", ".join(every[:_LONGEST_LIST]) + (f" and {hidden} more" if hidden > 0 else "")


def unknown_name(kind: str, name: str, known: Iterable[str]) -> InputError:
    """The error for a misspelt name, with the nearest valid spelling."""
    choices = list(dict.fromkeys(known))
    by_case = {choice.casefold(): choice for choice in choices}
    nearest = difflib.get_close_matches(name.casefold(), by_case, n=1, cutoff=0.5)
    if nearest:
        hint = f"did you mean {by_case[nearest[0]]!r}?"
    else:
        hint = f"choose from {listing(choices)}" if choices else "there are none to choose from"
    return InputError(f"unknown {kind} {name!r}; {hint}")


def require_names(kind: str, names: Iterable[str], known: Iterable[str]) -> None:
    """Refuse a name that is unknown or given twice."""
    choices = dict.fromkeys(known)
    seen = set()
    for name in names:
        if name not in choices:
            raise unknown_name(kind, name, choices)
        if name in seen:
            raise InputError(f"{kind} {name!r} is listed twice")
        seen.add(name)


@contextmanager
def located(where: object) -> Iterator[None]:
    """Put a file, line or key in front of any InputError raised inside."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{where}: {error}") from None


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError:
        raise InputError(
            f"this needs {module.split('.')[0]}, which is not installed; "
            f"in the fermsense folder run: pip install '.[{extra}]'"
        ) from None
