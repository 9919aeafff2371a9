from types import SimpleNamespace

import pytest

import kbinn_tf as kb


@pytest.fixture
def read(tmp_path):
    """Read text, bytes, a path or a DataFrame for a stand-in system, by default with the one output x."""

    def read(source, outputs=("x",), inputs=(), **settings):
        system = SimpleNamespace(
            outputs=[kb.Output(part) if isinstance(part, str) else part for part in outputs],
            inputs=[kb.Input(part) if isinstance(part, str) else part for part in inputs],
        )
        if isinstance(source, str | bytes):
            path = tmp_path / "log.csv"
            path.write_bytes(source.encode() if isinstance(source, str) else source)
            source = path
        return kb.read_record(source, system, **settings)

    return read
