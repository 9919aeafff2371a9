import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

ROOT = Path(__file__).parents[2]


def test_the_wheel_carries_every_file_of_the_package(tmp_path):
    package = shutil.copytree(ROOT / "kbinn_tf", tmp_path / "kbinn_tf", ignore=shutil.ignore_patterns("__pycache__"))
    sources = {file.relative_to(tmp_path).as_posix() for file in package.rglob("*") if file.is_file()}
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, tmp_path)
    # The backend is called directly, because an isolated build would download it.
    build = "from setuptools.build_meta import build_wheel; build_wheel('dist')"
    subprocess.run([sys.executable, "-c", build], cwd=tmp_path, check=True)

    with zipfile.ZipFile(next((tmp_path / "dist").glob("*.whl"))) as wheel:
        names = set(wheel.namelist())
        scripts = wheel.read(next(name for name in names if name.endswith("entry_points.txt")))
    assert {"kbinn_tf/report/report.html", "kbinn_tf/cli/paper.cfg", "kbinn_tf/py.typed"} <= names
    assert {name for name in names if ".dist-info/" not in name} == sources
    assert any(name.endswith("LICENSE") for name in names)
    assert b"kbinn = " in scripts
