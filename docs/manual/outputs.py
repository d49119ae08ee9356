"""Running a page's examples, and putting what they print and draw into the page.

A block of Python may be followed by a block of text, which is what it prints, and by a picture in `figures/`, whose
name begins with the page's. That is the last figure that it drew.
"""

import contextlib
import io
import re
import shutil
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt

from replication.pictures import save_small

ROOT = Path(__file__).resolve().parents[2]
_EXAMPLE = re.compile(
    r"^```python\n(?P<code>(?:.*\n)*?)```\n"
    r"(?P<printed>\n```text\n(?:.*\n)*?```\n)?"
    r"(?P<picture>\n!\[.*\]\((?P<file>.*)\)\n)?",
    re.M,
)


def has_examples(page: Path) -> bool:
    return bool(_EXAMPLE.search(page.read_text("utf-8")))


def run_examples(page: Path, saves_figures: bool) -> str:
    """The page's text with their outputs. They run in order, in an empty folder beside the examples' files."""
    names = {"__name__": "__main__"}

    def with_outputs(example: re.Match[str]) -> str:
        printed = io.StringIO()
        with contextlib.redirect_stdout(printed):
            exec(example["code"], names)
        text = f"```python\n{example['code']}```\n"
        if example["printed"]:
            assert printed.getvalue(), f"An example in {page.name} prints nothing, and the page says that it does."
            text += "\n```text\n" + "".join(f"{line.rstrip()}\n" for line in printed.getvalue().splitlines()) + "```\n"
        if example["picture"] and Path(example["file"]).name.startswith(f"{page.stem.lower()}."):
            assert plt.get_fignums(), f"An example in {page.name} draws nothing, and the page says that it does."
            if saves_figures:
                save_small(plt.gcf(), page.parent / example["file"])
        plt.close("all")
        return text + (example["picture"] or "")

    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        shutil.copytree(ROOT / "examples", "examples")  # a link needs a privilege on Windows
        return _EXAMPLE.sub(with_outputs, page.read_text("utf-8"))
