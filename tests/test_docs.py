"""The manual's snippets and the notebooks run, and its links lead somewhere."""

import json
import re
import shlex
from pathlib import Path

import pytest

from sweep.fitting.request import KEYS as FIT_KEYS
from sweep.request.keys import KEYS
from sweep.request.loading import built_in, load_model
from sweep.request.observers.catalogue import NAMES
from tests.conftest import ROOT, cli

README = ROOT / "README.md"
PAGES = [README, *sorted((ROOT / "docs").rglob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.S | re.M)


def assert_figures_show(cells):
    drawing = [cell for cell in cells if cell["cell_type"] == "code" and "sweep.plot(" in "".join(cell["source"])]
    assert drawing
    for cell in drawing:
        assert any("image/png" in output.get("data", {}) for output in cell["outputs"]), cell["source"]


@pytest.fixture
def beside_the_examples():
    Path("examples").symlink_to(ROOT / "examples")


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.name, marks=[pytest.mark.slow] * (page != README))
        for page in PAGES
        if blocks(page, "python")
    ],
)
def test_python_snippets(page, beside_the_examples):
    names = {"__name__": "__main__"}
    exec("\n".join(blocks(page, "python")), names)
    assert "sweep" in names


@pytest.mark.slow
def test_the_readmes_commands(beside_the_examples):
    lines = [
        line for block in blocks(README, "sh") for line in block.splitlines() if line.startswith("python -m sweep")
    ]
    assert len(lines) > 3
    for line in lines:
        assert cli(*shlex.split(line, comments=True)[3:])


@pytest.mark.slow
@pytest.mark.parametrize("notebook", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda path: path.stem)
def test_notebooks(notebook, monkeypatch):
    import nbclient
    import nbformat

    monkeypatch.delenv("MPLBACKEND")
    done = nbclient.execute(nbformat.read(notebook, 4), kernel_name="python3", timeout=600)
    assert_figures_show(done.cells)


def test_notebooks_show_their_figures_and_stay_small():
    for notebook in (ROOT / "notebooks").glob("*.ipynb"):
        assert_figures_show(json.loads(notebook.read_text("utf-8"))["cells"])
        assert notebook.stat().st_size < 150_000, notebook.name


def test_links():
    for page in PAGES:
        for target in re.findall(r"\]\(([^)#]+)", page.read_text("utf-8")):
            assert (page.parent / target).exists(), (page.name, target)


def test_every_key_observer_and_parameter_is_documented():
    expected = {"reference.md": [*KEYS, *NAMES], "fitting.md": FIT_KEYS}
    expected |= {f"models/{name}.md": load_model(name)[0].params for name in built_in()}
    for page, names in expected.items():
        text = (ROOT / "docs" / page).read_text("utf-8")
        assert not [name for name in names if f"`{name}`" not in text], page
