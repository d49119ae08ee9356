"""The manual's figures."""

import io
import json
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import xarray as xr
from PIL import Image

import sweep

DOCS = Path(__file__).resolve().parents[1] / "docs"
# The examples that the manual shows.
EXAMPLES = (
    "outbreak",
    "extinction",
    "blowflies",
    "budworm",
    "pairwise_invasibility",
    "lottery",
    "heather_elasticities",
)


def save_small(figure: Any, path: Path) -> None:
    """Save a figure as a small PNG, with a palette of few colours."""
    drawn = io.BytesIO()
    figure.savefig(drawn, dpi=80)
    Image.open(drawn).convert("RGB").quantize(96, Image.Quantize.FASTOCTREE).save(path, optimize=True)


def pictures_of(ds: xr.Dataset) -> None:
    """Save an experiment's figures."""
    for name in json.loads(ds.attrs["figures"]):
        save_small(sweep.plot(ds, name), DOCS / "figures" / f"{ds.attrs['name']}.{name}.png")
        plt.close("all")


def pictures_of_examples() -> None:
    for name in EXAMPLES:
        pictures_of(sweep.run(experiment=name, config_dir="examples/conf", progress=False))
