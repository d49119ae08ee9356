"""The manual's figures."""

import io
import json
from pathlib import Path

import matplotlib.pyplot as plt
import xarray as xr
from PIL import Image

import sweep

DOCS = Path(__file__).resolve().parents[1] / "docs"
EXAMPLES = (
    "outbreak",
    "extinction",
    "blowflies",
    "budworm",
    "pairwise_invasibility",
    "lottery",
    "heather_elasticities",
)  # that the manual shows


def _picture(ds: xr.Dataset, name: str) -> str:
    """Save a figure with few colours, which keeps it small."""
    path = DOCS / "figures" / f"{ds.attrs['name']}.{name}.png"
    drawn = io.BytesIO()
    sweep.plot(ds, name).savefig(drawn, dpi=80)
    plt.close("all")
    path.parent.mkdir(exist_ok=True)
    Image.open(drawn).convert("RGB").quantize(96, Image.Quantize.FASTOCTREE).save(path, optimize=True)
    return f"![{name}](figures/{path.name})"


def pictures_of(ds: xr.Dataset) -> str:
    """Save an experiment's figures, and give the Markdown that shows them."""
    return " ".join(_picture(ds, name) for name in json.loads(ds.attrs["figures"]))


def pictures_of_examples() -> None:
    for name in EXAMPLES:
        pictures_of(sweep.run(experiment=name, config_dir="examples/conf", progress=False))
