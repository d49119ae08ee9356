"""Rebuild docs/replication.md, and the gallery's pictures."""

from sweep.request.sources import experiments

from . import coevolution, contest, defence, delay, learning
from .claims import result
from .pictures import DOCS, pictures_of, pictures_of_examples

PAPERS = {
    "learning_parasitoid": learning,
    "contest_competition": contest,
    "coevolution": coevolution,
    "defence_polymorphism": defence,
    "development_delay": delay,
}
NOTE = "Made by `make replication`, from each experiment at its default size. All our values are simulated."


page = [
    "# Replication",
    f"{NOTE} Each [model's page](../README.md#models) says where and why we depart from its paper.",
]
for model, paper in PAPERS.items():
    authors, _, about = paper.__doc__.partition("\n\n")
    title = f"## {authors.removesuffix('.')}: [`{model}`](models/{model}.md)"
    rows = [f"| {claim.what} | {claim.published} | {claim.ours} | {claim.verdict} |" for claim in paper.claims()]
    page += [
        title,
        *[about.strip()] * bool(about),
        "\n".join(["| Figure or claim | Published | Ours | Verdict |", "|---|---|---|---|", *rows]),
    ]
(DOCS / "replication.md").write_text("\n\n".join(page) + "\n", "utf-8")
for experiment in experiments.find("experiment"):
    pictures_of(result(experiment))
pictures_of_examples()
