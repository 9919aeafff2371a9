import pytest

import kbinn_tf as kb


@pytest.fixture
def read(tmp_path):
    def read(text):
        (tmp_path / "model.xml").write_text(text, "utf-8")
        return kb.read_sbml(tmp_path / "model.xml")

    return read
