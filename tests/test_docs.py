"""The manual's commands and snippets run, and its reference is complete."""

import re
import runpy
import shlex
import shutil
import tomllib
from pathlib import Path

import nbformat
import numpy as np
import pandas as pd
import pytest
import typer
from nbclient import NotebookClient

from habitatrf.cli import app
from habitatrf.study.settings.section import Section
from habitatrf.study.settings.study_file import Study

pytestmark = pytest.mark.filterwarnings("ignore::habitatrf.HabitatWarning")
ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
TEXT = {page.name: page.read_text(encoding="utf-8") for page in PAGES}
SMALL = {"demo": ["--resolution", "3min", "--samples", "4000", "--trees", "20"]}
LEAST_STUDY = {
    "frame": {"bounds": [0, 0, 1, 1], "resolution": 0.1},
    "covariates": {"depth": {"raster": "depth.tif"}},
}


@pytest.fixture(scope="module")
def clone(cli, tmp_path_factory):
    folder = tmp_path_factory.mktemp("clone")
    shutil.copytree(ROOT / "tests/data", folder / "tests/data")
    cli("demo", folder / "demo", *SMALL["demo"])
    return folder


def run_blocks(cli, text):
    """Other programs' lines, and whatever needs a scheduler, are left to other tests."""
    for language, name, code in re.findall(r'```(\w+)(?: title="(.*)")?\n((?s:.*?))```', text):
        if name:
            Path(name).write_text(code, encoding="utf-8")
        elif language == "toml":
            Study.model_validate(LEAST_STUDY | tomllib.loads(code))
        elif language == "python" and "SLURM" not in code:
            Path("snippet.py").write_text(code, encoding="utf-8")
            runpy.run_path("snippet.py")
        for line in code.replace("\\\n", " ").splitlines() if language == "sh" else ():
            words = shlex.split(line, comments=True)
            if words[0] == "habitatrf" and "--scheduler" not in words:
                cli(*words[1:], *SMALL.get(words[1], ()))


@pytest.mark.parametrize("page", TEXT)
def test_what_needs_no_real_data_runs(cli, clone, monkeypatch, page):
    monkeypatch.chdir(clone)
    parts = re.split(r"(?m)^(?=## )", TEXT[page])
    run_blocks(cli, "".join(part for part in parts if "$DATA/" not in part))


def test_the_real_examples_give_the_manuals_figures(cli, real_data, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for text in TEXT.values():
        for part in re.split(r"(?m)^(?=## )", text):
            if "$DATA/" in part:
                run_blocks(cli, part.replace("$DATA", real_data.as_posix()))
    rows = re.findall(r"(?m)^\| (\d{4}) \| ([\d.]+) \| ([\d.]+) \|", TEXT["indices.md"])
    year, published, documented = np.array(rows, float).T
    ours = pd.read_csv("yellowtail/index.csv", index_col="year")["index"][year]
    assert len(year) == 16 and np.corrcoef(ours, published)[0, 1] >= 0.99
    np.testing.assert_allclose(ours, documented, atol=0.005)
    registers = pd.read_csv("merged-structures/structure_registers.csv", index_col="register")
    assert len(registers) == 8 and f"{registers['kept'].sum():,}" in TEXT["structures.md"]
    platforms = registers.loc["bsee_PlatStruc.csv"]
    assert platforms["kept"] + platforms["cross-listed"] == 1714


def sections(kind=Section):
    return [kind, *(found for child in kind.__subclasses__() for found in sections(child))]


def test_every_key_and_command_is_in_the_manual():
    code = set(
        re.findall(
            r"[\w-]+", " ".join(re.findall(r"`[^`]+`", " ".join(TEXT.values()).replace("```", "`")))
        )
    )
    assert {key for kind in sections() for key in kind.model_fields} <= code
    for command in typer.main.get_command(app).commands:
        assert re.search(f"`{command}[ `]", TEXT["commands.md"]), command


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", TEXT[page.name]):
        assert (page.parent / target).exists(), target
        headings = (
            re.findall(r"(?m)^#+ (.*)", TEXT[Path(target).name or page.name]) if anchor else [""]
        )
        assert anchor in [
            re.sub(r"[^\w -]", "", text).lower().replace(" ", "-") for text in headings
        ]


@pytest.mark.parametrize(
    "path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda path: path.stem
)
def test_a_notebook_runs_and_is_stored_with_its_pictures(path, tmp_path):
    def pictures(notebook):
        return sum(
            "image/png" in output.get("data", {})
            for cell in notebook.cells
            for output in cell.get("outputs", ())
        )

    notebook = nbformat.read(path, as_version=4)
    stored = pictures(notebook)
    NotebookClient(notebook, timeout=600, resources={"metadata": {"path": tmp_path}}).execute()
    assert pictures(notebook) == stored > 0
