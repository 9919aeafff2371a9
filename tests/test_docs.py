"""The documentation's snippets run, and its links lead somewhere."""

import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def snippets(page):
    return re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(encoding="utf-8"), re.DOTALL)


def run(blocks):
    names = {"__name__": "__main__"}
    for block in blocks:
        exec(block, names)
    return names


@pytest.fixture(autouse=True)
def _scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_the_guide_leads_to_a_report_and_an_export_and_the_readme_repeats_it():
    run(snippets("docs/guide.md"))
    assert Path("runs/swing/report.html").exists()
    assert run(snippets("README.md"))["result"].parameters["stiffness"].value == pytest.approx(12, rel=0.01)
    assert Path("saved_models/pendulum/2/saved_model.pb").exists()


def test_the_model_reference():
    assert run(snippets("docs/models.md"))["system"].name == "dose"


def test_the_conditions_page():
    names = run(snippets("docs/conditions.md"))
    assert names["trial"].records == ["Ann", "Bo"]
    assert [names[fit].status for fit in ("trial", "kinetics", "tuned")] == ["ok"] * 3
    assert names["kinetics"].parameters["energy"].value == pytest.approx(4000, rel=0.05)


def test_the_networks_page():
    assert set(run(snippets("docs/networks.md"))["result"].losses) == {"L1", "L2", "L3"}


def test_the_pages_on_noise_and_prediction():
    names = run(snippets("docs/noise.md") + snippets("docs/prediction.md"))
    assert (names["assay"].status, names["assay"].censored) == ("ok", 2)
    assert names["assay"].parameters["k"].value == pytest.approx(0.4, rel=0.05)
    assert names["reproduction"].value == pytest.approx(1.1 / 0.4, rel=0.1)
    assert (names["lower"] <= names["town"].value["infected"]).all()


def test_the_fleet_page(capsys):
    run(snippets("docs/fleets.md"))
    assert "{'a': 4, 'b': 9}" in capsys.readouterr().out


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    targets = re.findall(r"\]\((?!http|#)([\w./-]+)[)#]", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_every_warning_code_has_an_entry():
    source = "".join(path.read_text(encoding="utf-8") for path in (ROOT / "kbinn_tf").rglob("*.py"))
    entries = re.findall(r"^## `(\w+)`", (ROOT / "docs/warnings.md").read_text(encoding="utf-8"), re.MULTILINE)
    assert set(re.findall(r'FitWarning\(\s*"(\w+)"', source)) == set(entries)
