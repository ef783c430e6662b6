"""The model, sensor and run files that the studies start from."""

from importlib.resources import files
from pathlib import Path

from fermsense.core.files import write_text


def shipped_text(name: str) -> str:
    return (files(__package__) / "files" / name).read_text(encoding="utf-8")


def copy_shipped(name: str, folder: Path) -> Path:
    return write_text(folder / name, shipped_text(name))
