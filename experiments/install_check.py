"""Installs the last commit into empty environments outside the checkout, and uses it in each.

Once from a built wheel and once from a local git URL. Each install downloads TensorFlow and takes minutes.

    python -m experiments.install_check [wheel] [git]
"""

import json
import os
import subprocess
import sys
import tempfile
import venv
from pathlib import Path

from experiments.gallery import snippets_of

_CHECKOUT = Path(__file__).resolve().parents[1]
_SOURCES = ("wheel", "git")
_USE = """
import sys, kbinn_tf as kb
assert kb.__file__.startswith(sys.prefix), kb.__file__
assert kb.load("saved_models/double_pendulum").filter(kb.example("double_pendulum", seed=1)).ok
"""


def check(source: str, folder: Path) -> str:
    """Raises if a step fails, and otherwise describes the fit."""
    environment = {name: value for name, value in os.environ.items() if name not in ("PYTHONPATH", "VIRTUAL_ENV")}

    def run(*command: str | Path) -> None:
        subprocess.run(command, cwd=folder, env=environment, check=True)

    target: str | Path = f"git+{_CHECKOUT.as_uri()}"
    if source == "wheel":
        # A clone, so that neither stale build folders nor uncommitted files can make up for what is missing.
        run("git", "clone", "--quiet", _CHECKOUT, "source")
        run(sys.executable, "-m", "build", "--outdir", "dist", "source")
        (target,) = (folder / "dist").glob("*.whl")
    venv.create(folder / "venv", with_pip=True)
    scripts = folder / "venv" / ("Scripts" if os.name == "nt" else "bin")
    run(scripts / "python", "-m", "pip", "install", "--quiet", target)
    run(scripts / "python", "-m", "pip", "check")
    run(scripts / "kbinn", "--version")
    run(scripts / "python", "-c", snippets_of(_CHECKOUT / "README.md")[0])
    run(scripts / "python", "-m", "kbinn_tf.main", "--system=double_pendulum", "--output_dir=fit", "--export_c=c")
    run(scripts / "python", "-c", _USE)
    for name in ("fit/report.html", "c/double_pendulum.c", "saved_models/double_pendulum/1/saved_model.pb"):
        if not (folder / name).is_file():
            raise SystemExit(f"{source}: the command did not write {name}.")
    result = json.loads((folder / "fit" / "result.json").read_text("utf-8"))
    return f"{source}: installed, fitted with status {result['status']}, exported and loaded."


def main(sources: list[str]) -> None:
    if set(sources) - set(_SOURCES):
        raise SystemExit(__doc__)
    verdicts = []
    for source in sources or _SOURCES:
        with tempfile.TemporaryDirectory() as folder:
            verdicts.append(check(source, Path(folder).resolve()))
    print(*verdicts, sep="\n")


if __name__ == "__main__":
    main(sys.argv[1:])
