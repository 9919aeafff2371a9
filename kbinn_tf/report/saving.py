"""A result's folder: its files appear together or not at all, and replace nothing."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING

from kbinn_tf import result_file
from kbinn_tf.data.writing import write_new
from kbinn_tf.errors import InputError

if TYPE_CHECKING:
    from kbinn_tf.result import Result

_PICTURE = "states.png"
_PAGE = "report.html"


def save(result: "Result", directory: Path, command: str, truth: Mapping[str, float] | None) -> None:
    for name in (result_file.NAME, _PAGE, _PICTURE):
        if os.path.lexists(directory / name):
            raise InputError(f"{directory / name} exists and is not overwritten. Move it, or choose another folder.")
    import html

    files = {_PAGE: f"<pre>{html.escape(str(result))}\n{html.escape(command)}</pre>".encode()}
    # Written last, so that even after a power cut it stands for a whole folder.
    files[result_file.NAME] = result_file.json_bytes(result)
    _write_all({directory / name: content for name, content in files.items()})


def _write_all(files: Mapping[Path, bytes]) -> None:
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
