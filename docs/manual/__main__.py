"""Make the reference and the gallery from the code. With --outputs, also what the examples print and draw."""

import argparse
from pathlib import Path

import matplotlib as mpl

from . import outputs, pages, screenshot

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--outputs", nargs="*", type=Path, metavar="PAGE", help="of these pages; by default, of all")
parser.add_argument("--screenshot", action="store_true", help="take the picture of the explorer")
given = parser.parse_args()
mpl.use("agg")

for page, make in pages.MADE_FROM_THE_CODE.items():
    page.write_text(make(), "utf-8")
if given.outputs is not None:
    for page in filter(outputs.has_examples, [page.resolve() for page in given.outputs] or pages.ALL):
        print(page.name, flush=True)
        page.write_text(outputs.run_examples(page, saves_figures=True), "utf-8")
if given.screenshot:
    screenshot.explorer(pages.ROOT / "docs" / "figures" / "explorer.png")
