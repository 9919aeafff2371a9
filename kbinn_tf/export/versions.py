"""Numbered versions in a directory, as TensorFlow Serving polls for them."""

import contextlib
import os
import shutil
import time
import uuid
from collections.abc import Callable
from pathlib import Path

from kbinn_tf.base.errors import InputError

_DRAFT = ".draft-"
_ABANDONED_SECONDS = 24 * 3600


def publish(directory: Path, write: Callable[[Path], None]) -> Path:
    """Has `write` fill a hidden folder, which becomes the next version in one rename."""
    if os.path.exists(directory / "saved_model.pb"):
        raise InputError(f"{directory} is itself a SavedModel. Export to the folder that holds the numbered versions.")
    # Not mkdtemp, whose folder a server running as another user could not read.
    draft = directory / f"{_DRAFT}{uuid.uuid4().hex}"
    try:
        draft.mkdir(parents=True)
        _remove_abandoned(directory)
        write(draft)
        _flush(draft)
        return _rename_to_next(draft, directory)
    except OSError as error:
        reason = error.strerror or error
        raise InputError(f"{directory}: the export cannot be written: {reason}. Choose another folder.") from None
    finally:
        shutil.rmtree(draft, ignore_errors=True)


def newest(directory: Path) -> Path:
    """The highest version in the directory, or the directory itself if it is a version."""
    if not os.path.isdir(directory):
        raise InputError(f"{directory} is not a folder. Give the one that a result was exported to.")
    if any(os.path.exists(directory / name) for name in ("saved_model.pb", "assets.extra")):
        return directory
    try:
        versions = [path for path in _numbered(directory) if path.is_dir()]
    except OSError as error:
        raise InputError(f"{directory} cannot be read: {error.strerror}. Check its permissions.") from None
    if not versions:
        raise InputError(
            f"{directory} holds no export. Give the folder that has the numbered versions 1, 2, ... in it."
        )
    return versions[-1]


def _numbered(directory: Path) -> list[Path]:
    paths = [path for path in directory.iterdir() if path.name.isascii() and path.name.isdigit()]
    return sorted(paths, key=lambda path: int(path.name))


def _rename_to_next(draft: Path, directory: Path) -> Path:
    while True:
        taken = _numbered(directory)
        version = directory / str(int(taken[-1].name) + 1 if taken else 1)
        try:
            draft.rename(version)
        except OSError:
            # A rename never replaces a folder with files in it, so of two exporters one tries the next number.
            if not os.path.lexists(version):
                raise
        else:
            return version


def _flush(draft: Path) -> None:
    """Otherwise a power cut could leave the new name on the disk without the files' contents."""
    for path in draft.rglob("*"):
        if path.is_file():
            with path.open("rb+") as file:
                os.fsync(file.fileno())


def _remove_abandoned(directory: Path) -> None:
    for draft in directory.glob(f"{_DRAFT}*"):
        with contextlib.suppress(OSError):
            if time.time() - draft.stat().st_mtime > _ABANDONED_SECONDS:
                shutil.rmtree(draft)
