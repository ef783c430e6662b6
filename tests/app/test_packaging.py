"""The folders are mapped to packages by hand, so a new one could be left out of the wheel unnoticed."""

import tomllib
from fnmatch import fnmatch
from pathlib import Path

ROOT = Path(__file__).parents[2]
SETUP = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["tool"]["setuptools"]


def test_every_package_and_data_file_goes_into_the_wheel():
    homes = {
        file.parent: ".".join([name, *file.parent.relative_to(ROOT / folder).parts])
        for name, folder in SETUP["package-dir"].items()
        for file in (ROOT / folder).rglob("__init__.py")
    }
    assert sorted(homes.values()) == sorted(SETUP["packages"])
    for folder in SETUP["package-dir"].values():
        for file in (ROOT / folder).rglob("*.*"):
            if file.suffix not in (".py", ".pyc"):
                inside = file.relative_to(next(parent for parent in file.parents if parent in homes)).as_posix()
                assert any(fnmatch(inside, pattern) for pattern in SETUP["package-data"]["*"]), file
