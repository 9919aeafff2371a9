"""The files that the flags name, as records."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import kbinn_tf as kb


def read_all(paths: Sequence[Path], system: Any, reading: Mapping[str, Any]) -> list["kb.Record"]:
    if "by" not in reading:
        return [kb.read_record(path, system, **reading) for path in paths]
    found = [(path, record) for path in paths for record in kb.read_records(path, system, **reading)]
    if reading["by"] is not None and len({record.name for _, record in found}) < len(found):
        # Several files number their subjects alike.
        for path, record in found:
            object.__setattr__(record, "name", f"{path.name} {record.name}")
    return [record for _, record in found]
