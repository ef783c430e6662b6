"""Reading text however it was saved, and writing it without ever losing anything."""

import codecs
import os
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import charset_normalizer

from fermsense.core.errors import InputError

PathLike = str | os.PathLike[str]

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def read_bytes(path: Path, largest: int) -> bytes:
    try:
        with path.open("rb") as file:
            too_large = os.fstat(file.fileno()).st_size > largest
            content = b"" if too_large else file.read(largest + 1)
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None
    if too_large or len(content) > largest:
        raise InputError(f"{path}: larger than the limit of {largest // 2**20} MB")
    return content


def detect_encoding(content: bytes) -> str:
    """What a byte-order mark says; else UTF-16 or UTF-8 if the bytes are that; else Western European."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if content.startswith(mark):
            return encoding
    if b"\0" in content[:200]:
        match = charset_normalizer.from_bytes(content[:4096], cp_isolation=["utf_16_le", "utf_16_be"]).best()
        if match is None:
            raise InputError("not a text file")
        return match.encoding
    for encoding in ("utf-8", "cp1252"):
        try:
            content.decode(encoding)
        except UnicodeDecodeError:
            continue
        return encoding
    return "latin-1"


def decode(content: bytes, encoding: str | None = None) -> str:
    """Text with plain line feeds."""
    encoding = encoding or detect_encoding(content)
    try:
        text = content.decode(encoding)
    except (UnicodeError, LookupError) as error:
        raise InputError(f"cannot be decoded as {encoding}: {error}") from None
    return text.removeprefix("\ufeff").replace("\r\n", "\n").replace("\r", "\n").removesuffix("\x1a")


def refuse_overwriting(path: PathLike, inputs: Iterable[PathLike]) -> None:
    """Check an output path before the work starts, so that no work is lost to a slip."""
    target = Path(path)
    if target.is_dir():
        raise InputError(f"{target}: is a folder; give the name of a file")
    if target.exists() and any(Path(source).exists() and target.samefile(source) for source in inputs):
        raise InputError(f"{target}: is an input of this job and will not be overwritten; choose another name")


@contextmanager
def atomic(path: PathLike, inputs: Iterable[PathLike] = ()) -> Iterator[Path]:
    """Yield a scratch path that replaces `path` only once it is written in full."""
    refuse_overwriting(path, inputs)
    target = Path(path).resolve()
    if target.exists() and not target.is_file():
        raise InputError(f"{path}: is not a regular file")
    scratch = target.with_name(f".{uuid.uuid4().hex[:8]}.{target.name}")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        try:
            yield scratch
            with scratch.open("rb+") as file:
                os.fsync(file.fileno())
            scratch.replace(target)
        finally:
            scratch.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror}") from None


def write_text(path: PathLike, text: str, inputs: Iterable[PathLike] = ()) -> Path:
    with atomic(path, inputs) as scratch:
        scratch.write_text(text, encoding="utf-8", newline="\n")
    return Path(path)


def inert(cell: Any) -> Any:
    """A spreadsheet would run text that starts like a formula."""
    return f"'{cell}" if isinstance(cell, str) and cell.startswith(_FORMULA_STARTS) else cell


def csv_text(table: Any, header: bool = True) -> str:
    """A DataFrame as CSV, without its index."""
    safe = table.rename(columns=inert)
    for column in safe.select_dtypes(exclude=["number", "bool"]):
        safe[column] = safe[column].map(inert)
    return safe.to_csv(index=False, header=header, lineterminator="\n")


def write_csv(path: PathLike, table: Any, inputs: Iterable[PathLike] = ()) -> Path:
    return write_text(path, csv_text(table), inputs)
