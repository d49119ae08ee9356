"""The manual's snippets and the notebooks run, and its links lead somewhere."""

import doctest
import inspect
import json
import re
import shlex

import pytest

import sweep
from docs.manual import outputs, pages, reference
from sweep.fitting.request import KEYS as FIT_KEYS
from sweep.request.keys import DEFAULTS, KEYS
from sweep.request.options.figures import KINDS, OPTIONS
from sweep.request.sources.model_loading import built_in_models, load_model
from tests.conftest import ROOT, cli, link_examples, thorough_if

PAGES = pages.ALL
README = ROOT / "README.md"
DOCUMENTED = [name for names in reference.GROUPS.values() for name in names]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.S | re.M)


def assert_figures_show(cells):
    drawing = [cell for cell in cells if cell["cell_type"] == "code" and "sweep.plot(" in "".join(cell["source"])]
    assert drawing
    for cell in drawing:
        assert any("image/png" in output.get("data", {}) for output in cell["outputs"]), cell["source"]


@pytest.fixture
def beside_the_examples():
    link_examples()


@pytest.mark.slow
@pytest.mark.filterwarnings("error::sweep.SweepWarning")
@pytest.mark.parametrize("page", [page for page in PAGES if outputs.has_examples(page)], ids=lambda page: page.name)
def test_each_pages_examples_print_what_it_shows(page):
    """Numbers may differ, since chaos and a search make much of another machine's rounding."""

    def without_numbers(text):
        return re.sub(r"-?\d[\d.e+-]*|\s", "", text)

    assert without_numbers(outputs.run_examples(page, saves_figures=False)) == without_numbers(page.read_text("utf-8"))


@pytest.mark.slow
@pytest.mark.parametrize("name", DOCUMENTED)
def test_each_docstrings_example(name, beside_the_examples):
    example = doctest.DocTestParser().get_doctest(inspect.getdoc(getattr(sweep, name)), {}, name, None, None)
    failed, attempted = doctest.DocTestRunner().run(example)
    assert attempted
    assert not failed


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
        for target in re.findall(r"\]\((?!https:)([^)#]+)", page.read_text("utf-8")):
            assert (page.parent / target).exists(), (page.name, target)


@pytest.mark.parametrize(
    "page", thorough_if(pages.MADE_FROM_THE_CODE, lambda page: page.name == "gallery.md"), ids=lambda page: page.name
)
def test_the_pages_that_are_made_from_the_code_are_current(page):
    assert page.read_text("utf-8") == pages.MADE_FROM_THE_CODE[page](), "Run python -m docs.manual."


def test_every_public_name_and_argument_is_described():
    assert {*DOCUMENTED, "State"} == set(sweep.__all__)
    for name in DOCUMENTED:
        described = [own for names in reference.parse(getattr(sweep, name)).arguments for own in names]
        assert sorted(described) == sorted(reference.parameters_of(name)), name
    for name, keys in {"run": KEYS, "fit": FIT_KEYS, "plot": OPTIONS}.items():
        assert set(keys) <= set(reference.parameters_of(name))
    assert all(f'"{kind}"' in sweep.plot.__doc__ for kind in KINDS)
    for name in built_in_models():
        text = (ROOT / "docs" / "models" / f"{name}.md").read_text("utf-8")
        assert not [own for own in load_model(name)[0].params if f"`{own}`" not in text], name


def test_the_defaults_that_help_shows_are_the_real_ones():
    shown = {name: repr(own.default) for name, own in reference.parameters_of("run").items()}
    assert {name: text for name, text in shown.items() if text != "None"} == {k: repr(v) for k, v in DEFAULTS.items()}
    left_out = sweep.run("coevolution", dry_run=True)
    assert sweep.run("coevolution", **DEFAULTS | {"dry_run": True}).attrs == left_out.attrs
    assert "seed=0" in cli("--help")


def test_every_figure_is_shown():
    texts = "".join(page.read_text("utf-8") for page in PAGES)
    assert not [file.name for file in (ROOT / "docs" / "figures").iterdir() if file.name not in texts]
