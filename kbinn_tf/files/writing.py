"""Write tables and other files so that they appear whole or not at all, and replace nothing."""

import csv
import io
import os
import shutil
import uuid
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from kbinn_tf.base.errors import InputError


def title(name: str, unit: str) -> str:
    """A column's title, in the form that `read_record` takes apart."""
    return f"{name} [{unit}]" if unit else name


def time_title(names: Iterable[str]) -> str:
    """A title for the time column that none of these signals has."""
    taken = {name.casefold() for name in names}
    return next((name for name in ("time", "t", "elapsed") if name not in taken), "timestamp")


def write_table(path: str | os.PathLike[str], columns: Mapping[str, Sequence[Any] | np.ndarray]) -> Path:
    """Write columns of equal length as CSV. Numbers keep every digit; NaN and None become empty cells."""
    return write_new(path, table_bytes(columns))


def table_bytes(columns: Mapping[str, Sequence[Any] | np.ndarray]) -> bytes:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(map(_cell, columns))
    lists = [column.tolist() if isinstance(column, np.ndarray) else column for column in columns.values()]
    writer.writerows(zip(*(map(_cell, column) for column in lists), strict=True))
    content = text.getvalue()
    # Excel takes a file for UTF-8 only if it has the mark.
    return content.encode("utf-8" if content.isascii() else "utf-8-sig", errors="replace")


def _cell(value: object) -> object:
    if isinstance(value, str):
        value = value.replace("\r", " ")
        # A spreadsheet would run these as formulas.
        return "'" + value if value.lstrip()[:1] in ("=", "+", "-", "@") else value
    return None if value != value else value


def write_new(path: str | os.PathLike[str], content: bytes) -> Path:
    """Write a file that does not exist yet."""
    path = Path(path)
    draft = path.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            draft.write_bytes(content)
            _publish(draft, path)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        if os.path.lexists(path):
            raise InputError(f"{path} exists and is not overwritten. Move it, or choose another place.") from None
        raise InputError(f"{path} cannot be written: {error.strerror}. Choose another place.") from None
    return path


def write_all(files: Mapping[Path, bytes]) -> None:
    """Write files that do not exist yet, in this order. If one fails, the others are taken back."""
    ours = []
    try:
        for path, content in files.items():
            # Listed first, because an interrupt can come between the writing and the next line.
            ours.append(path)
            try:
                write_new(path, content)
            except InputError:
                ours.pop()  # If a file is there, it is someone else's.
                raise
    except BaseException:
        for path in ours:
            path.unlink(missing_ok=True)
        raise


def write_folder(folder: Path, files: Mapping[str, bytes]) -> Path:
    """The same by name. A folder that does not exist yet appears with all of them, in one rename."""
    if not os.path.lexists(folder):
        draft = folder.parent / f".{uuid.uuid4().hex}.partial"
        try:
            write_all({draft / name: content for name, content in files.items()})
            return draft.rename(folder)
        except (InputError, OSError):
            pass  # Writing in place names the cause, or joins a folder that has appeared meanwhile.
        finally:
            shutil.rmtree(draft, ignore_errors=True)
    write_all({folder / name: content for name, content in files.items()})
    return folder


def _publish(draft: Path, path: Path) -> None:
    try:
        os.link(draft, path)  # Unlike a rename, this fails if the name is taken.
    except OSError:
        if os.path.lexists(path):
            raise
        draft.rename(path)  # FAT and some network file systems have no links.
