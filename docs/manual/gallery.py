"""The gallery: each experiment's pictures, with the request that made them. `make replication` draws the pictures."""

from pathlib import Path

from sweep.request.sources import experiments

ROOT = Path(__file__).resolve().parents[2]
PAPERS = {
    "learning_parasitoid": "Ishii & Shimada (2012)",
    "contest_competition": "Tuda & Iwasa (1998)",
    "coevolution": "Casanovas, Goldson & Tylianakis (2018)",
    "defence_polymorphism": "Sato, Ito & Kudoh (2017)",
    "development_delay": "Cronin et al. (2016)",
}


def _entry(file: Path, config_dir: str | None) -> list[str]:
    name = file.stem
    pictures = sorted((ROOT / "docs" / "figures").glob(f"{name}.*.png"))
    if not pictures:
        return []
    request = experiments.compose({"experiment": name}, config_dir and str(ROOT / config_dir))
    lines = [
        line for line in file.read_text("utf-8").splitlines() if not line.startswith(("# @package", "description:"))
    ]
    folder = f"--config-dir {config_dir} " if config_dir else ""
    model = request.model.partition(":")[0]
    return [
        f"### `{name}`",
        f"{request.description}." + (f" The model is [{model}](../{model})." if config_dir else ""),
        " ".join(f"![{name}: {picture.suffixes[0][1:]}](figures/{picture.name})" for picture in pictures),
        "\n".join(["```yaml", f"# python -m sweep {folder}+experiment={name}", *lines, "```"]),
    ]


def gallery() -> str:
    paragraphs = [
        "# Gallery",
        "<!-- Made by `python -m docs.manual`. -->",
        "Under each picture is the request that made it, with its command. All the values are simulated. To start from "
        "one, copy it to `FOLDER/experiment/NAME.yaml`, and add `--config-dir FOLDER` to the command.",
        "## Textbook models",
    ]
    for file in sorted((ROOT / "examples" / "conf" / "experiment").glob("*.yaml")):
        paragraphs += _entry(file, "examples/conf")
    files = sorted((ROOT / "conf" / "experiment").glob("*.yaml"))
    models = {file: experiments.compose({"experiment": file.stem}, None).model for file in files}
    for model, paper in PAPERS.items():
        paragraphs += [f"## {paper}", f"The model is [`{model}`](models/{model}.md)."]
        paragraphs += [paragraph for file in files if models[file] == model for paragraph in _entry(file, None)]
    return "\n\n".join(paragraphs) + "\n"
