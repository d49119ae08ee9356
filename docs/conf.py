"""The site, by Sphinx. Its pages are the README, docs/ and the notebooks, just as they are read in the repository."""

import shutil
from pathlib import Path

project = "ecosweep"
html_title = "ecosweep"
html_theme = "furo"
html_static_path = ["style.css"]
html_css_files = ["style.css"]
html_show_copyright = False
html_copy_source = False

extensions = ["myst_nb"]
root_doc = "README"
include_patterns = ["README.md", "docs/*.md", "docs/models/*.md", "notebooks/*.ipynb", "notebooks/colab/*.ipynb"]
exclude_patterns = [".*", "build"]
myst_heading_anchors = 3
nb_execution_mode = "off"  # they hold their outputs, and the tests run them

CONTENTS = {
    "Start here": ["docs/tutorial", "docs/gallery", "docs/from_r"],
    "Guides": [
        "docs/writing_a_model",
        "docs/arrays_and_time",
        "docs/transitions_and_delays",
        "docs/noise",
        "docs/individuals",
        "docs/questions",
        "docs/statistics",
        "docs/decisions",
        "docs/value_of_information",
        "docs/exploring",
        "docs/why",
        "docs/studies",
        "docs/fitting",
        "docs/filtering",
        "docs/abc",
        "docs/sites",
        "docs/checking",
        "docs/cluster",
    ],
    "Notebooks": ["notebooks/*", "notebooks/colab/*"],
    "Reference": [
        "docs/api",
        "docs/observers",
        "docs/types",
        "docs/commands",
        "docs/reference",
        "docs/model_details",
        "docs/why_details",
        "docs/fit_details",
        "docs/tables",
        "docs/stores",
        "docs/speed",
        "docs/glossary",
    ],
    "Published models": ["docs/models/*", "docs/replication"],
    "The project": ["docs/upgrading", "docs/architecture", "docs/contributing"],
}


def add_contents(app, page, source):
    """The sidebar is added here, so that the README holds nothing that only Sphinx can read."""
    if page == root_doc:
        for caption, pages in CONTENTS.items():
            source[0] += "\n".join(
                ["", "```{toctree}", ":hidden:", ":glob:", f":caption: {caption}", *pages, "```", ""]
            )


def add_index(app, error):
    if not error:
        shutil.copy(Path(app.outdir, "README.html"), Path(app.outdir, "index.html"))


def setup(app):
    app.connect("source-read", add_contents)
    app.connect("build-finished", add_index)
