"""made/ holds what release 0.1.0 (commit 21a1ec8) wrote. Never write those files again with a later version.

result.json and export/ come from `kbinn --flagfile=tank.cfg`, and finished/ from `--each` on the same file.
beliefs.json has what that export gave for tank.csv, and surface.json what surface.py found.
"""

from pathlib import Path

import pytest

import kbinn_tf as kb


@pytest.fixture(scope="session")
def made():
    return Path(__file__).with_name("made")


@pytest.fixture(scope="session")
def estimator(made):
    return kb.load(made / "export")


@pytest.fixture(scope="session")
def record(made, estimator):
    return kb.read_record(made / "tank.csv", estimator, {"level": "Height [mm]"}, "Clock")
