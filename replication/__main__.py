"""Rebuild docs/replication.md, docs/gallery.md and their figures."""

import io
import json
from pathlib import Path

import matplotlib.pyplot as plt
from PIL import Image

import sweep
from sweep.request import experiments

from . import coevolution, contest, defence, delay, learning
from .claims import result

DOCS = Path(__file__).resolve().parents[1] / "docs"
PAPERS = {
    "learning_parasitoid": learning,
    "contest_competition": contest,
    "coevolution": coevolution,
    "defence_polymorphism": defence,
    "development_delay": delay,
}
NOTE = "Made by `make replication`, from each experiment at its default size. All our values are simulated."


def picture(experiment: str, name: str) -> str:
    """Save a figure with few colours, which keeps it small."""
    path, drawn = DOCS / "figures" / f"{experiment}.{name}.png", io.BytesIO()
    sweep.plot(result(experiment), name).savefig(drawn, dpi=80)
    plt.close("all")
    path.parent.mkdir(exist_ok=True)
    Image.open(drawn).convert("RGB").quantize(96, Image.Quantize.FASTOCTREE).save(path, optimize=True)
    return f"![{name}](figures/{path.name})"


page = [
    "# Replication",
    f"{NOTE} Each [model's page](../README.md#models) says where and why we depart from its paper.",
]
gallery = ["# Gallery", f"{NOTE} Run one with `python -m sweep +experiment=NAME`."]
for model, paper in PAPERS.items():
    authors, _, about = paper.__doc__.partition("\n\n")
    title = f"## {authors.removesuffix('.')}: [`{model}`](models/{model}.md)"
    rows = [f"| {claim.what} | {claim.published} | {claim.ours} | {claim.verdict} |" for claim in paper.claims()]
    page += [
        title,
        *[about.strip()] * bool(about),
        "\n".join(["| Figure or claim | Published | Ours | Verdict |", "|---|---|---|---|", *rows]),
    ]
    gallery.append(title)
    for experiment in experiments.find("experiment"):
        if experiments.compose({"experiment": experiment}, None).model == model:
            attrs = result(experiment).attrs
            pictures = " ".join(picture(experiment, name) for name in json.loads(attrs["figures"]))
            gallery += [f"### `{experiment}`", f"{attrs['description']}.", pictures]
(DOCS / "replication.md").write_text("\n\n".join(page) + "\n", "utf-8")
(DOCS / "gallery.md").write_text("\n\n".join(gallery) + "\n", "utf-8")
