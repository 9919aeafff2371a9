"""The documentation's snippets run, and its links and names lead somewhere."""

import re
from pathlib import Path

import pytest

import kbinn_tf as kb
from experiments.gallery import run_page

ROOT = Path(__file__).parents[1]
GALLERY = sorted((ROOT / "docs/gallery").glob("*.md"))
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md")), *GALLERY]
# The first two are run beside the fixtures that they need, and the third has a test of its own.
ELSEWHERE = ("deployment.md", "results.md", "fleets.md")
RUNNING = [page for page in PAGES if "```python" in page.read_text("utf-8") and page.name not in ELSEWHERE]


@pytest.fixture(autouse=True)
def _scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")


@pytest.mark.parametrize("page", RUNNING, ids=lambda page: page.stem)
def test_runs_in_an_empty_folder(page):
    """Most pages check their own answers."""
    names = run_page(page)
    if page in GALLERY:
        assert Path(f"{page.stem}.png").stat().st_size > 10_000
    if page.name == "README.md":
        assert names["result"].parameters["stiffness"].value == pytest.approx(12, rel=0.01)


def test_the_reference_has_every_public_name():
    listed = re.findall(r"^::: kbinn_tf\.(\w+)$", (ROOT / "docs/api.md").read_text("utf-8"), re.MULTILINE)
    assert {*listed, "__version__"} == set(kb.__all__)
    assert f"version: {kb.__version__}\n" in (ROOT / "CITATION.cff").read_text("utf-8")


def test_the_code_that_the_maps_name_exists():
    text = (ROOT / "docs/architecture.md").read_text("utf-8") + (ROOT / "CONTRIBUTING.md").read_text("utf-8")
    for file, name in re.findall(r"`([\w/]+\.py)(?:::(\w+))?`", text):
        source = (ROOT / file if (ROOT / file).exists() else ROOT / "kbinn_tf" / file).read_text("utf-8")
        assert not name or re.search(rf"^(def|class) {name}\b", source, re.MULTILINE), name


def test_the_fleet_page(capsys):
    run_page(ROOT / "docs/fleets.md")
    assert "{'a': 4, 'b': 9}" in capsys.readouterr().out


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    targets = re.findall(r"\]\((?!http|#)([\w./-]+)[)#]", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_every_warning_code_has_an_entry():
    source = "".join(path.read_text(encoding="utf-8") for path in (ROOT / "kbinn_tf").rglob("*.py"))
    entries = re.findall(r"^## `(\w+)`", (ROOT / "docs/warnings.md").read_text(encoding="utf-8"), re.MULTILINE)
    assert set(re.findall(r'FitWarning\(\s*"(\w+)"', source)) == set(entries)
