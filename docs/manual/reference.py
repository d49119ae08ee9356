"""The reference pages, from the docstrings and signatures in the code."""

import inspect
import re
import typing
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import sweep
from sweep.cli.commands import COMMANDS
from sweep.cli.help_text import USAGE
from sweep.kernels.runtime.tracing_rng import METHODS
from sweep.request.observers import catalogue
from sweep.request.observers.likelihood import log_likelihood
from sweep.request.observers.statistics import statistic
from sweep.types import ObserverOptions

from .declarations import SOURCES, declarations, documented_keys

_DOCS = Path(__file__).resolve().parents[1]
NOTE = "<!-- Made from the code's docstrings by `python -m docs.manual`. Edit those. -->"
GROUPS = {
    "Running and fitting": ("run", "fit"),
    "Writing a model": ("Model", "Param", "Transition", "Params", "Rng", "power", "lagged", "births", "arrivals"),
    "Looking at results": ("plot", "explore", "replay", "labels", "open", "export"),
    "Analysing results": ("risk", "decide", "sensitivity", "probes", "wavelet", "match", "to_arviz"),
    "Errors and warnings": ("SweepError", "SweepWarning"),
}
_GIVEN_TO_MODELS = ("Params", "Rng")  # which users never make


class Docstring(NamedTuple):
    text: str
    arguments: dict[tuple[str, ...], str]  # by the names that share a description
    returns: str
    example: str


def _headings(page: Path) -> dict[str, str]:
    """A page's headings in order, by the anchor that GitHub and MyST give each."""
    prose = re.sub(r"^```.*?^```", "", page.read_text("utf-8"), flags=re.S | re.M)
    titles = re.findall(r"^#+ (.*)", prose, re.M)
    return {"#" + re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-"): title for title in titles}


def _linked(text: str) -> str:
    """Turn each `docs/PAGE.md#ANCHOR` in the text into a link that shows that heading, or else the page's title."""

    def link(found: re.Match[str]) -> str:
        page, anchor = found[1], found[2] or ""
        titles = _headings(_DOCS / f"{page}.md")
        title = titles.get(anchor, next(iter(titles.values())))
        return f"[{title}]({page}.md{anchor})"

    return re.sub(r"docs/(\w+)\.md(#[\w-]+)?", link, text)


def _in_one_line(text: str) -> str:
    return _linked(" ".join(text.split()))


def parse(thing: Any) -> Docstring:
    text, *parts = re.split(r"^(Args|Returns|Example):\n", inspect.getdoc(thing) or "", flags=re.M)
    sections = dict(zip(parts[::2], parts[1::2], strict=True))
    entries = re.findall(r"^    (\w[\w, ]*): (.*(?:\n {8}.*)*)", sections.get("Args", ""), re.M)
    return Docstring(
        text="\n\n".join(map(_in_one_line, text.strip().split("\n\n"))),
        arguments={tuple(names.split(", ")): _in_one_line(meaning) for names, meaning in entries},
        returns=_in_one_line(sections.get("Returns", "")),
        example=inspect.cleandoc("\n" + sections.get("Example", "")),
    )


def _list_of(arguments: dict[tuple[str, ...], str], show: Callable[[str], str]) -> str:
    return "\n".join(f"- {', '.join(map(show, names))}: {meaning}" for names, meaning in arguments.items())


def parameters_of(name: str) -> dict[str, inspect.Parameter]:
    if name in _GIVEN_TO_MODELS or name.startswith("Sweep"):
        return {}
    return dict(inspect.signature(getattr(sweep, name)).parameters)


def _draws() -> str:
    lines = []
    for method in METHODS:
        draw = getattr(sweep.Rng, method)
        _, *arguments = inspect.signature(draw).parameters
        lines.append(f"- `rng.{method}({', '.join(arguments)})`: {parse(draw).text}")
    return "\n".join(lines)


def _entry(name: str) -> list[str]:
    docstring = parse(getattr(sweep, name))
    parameters = parameters_of(name)

    def with_its_default(argument: str) -> str:
        default = repr(parameters[argument].default)
        return f"`{argument}`" if default.startswith(("<", "None")) else f"`{argument}={default}`"

    paragraphs = [f"### `sweep.{name}`", docstring.text, _list_of(docstring.arguments, with_its_default)]
    if name == "Rng":
        paragraphs.append(_draws())
    if name == "Params":
        paragraphs.append("`sweep.State` is the type of a state, which is a dict, for annotations such as these.")
    if docstring.returns:
        paragraphs.append(f"**Returns:** {docstring.returns}")
    return [*paragraphs, f"```pycon\n{docstring.example}\n```"]


def _page(*paragraphs: str) -> str:
    return "\n\n".join(filter(None, paragraphs)) + "\n"


def functions() -> str:
    paragraphs = ["# Functions and classes", NOTE, "The examples run from the top folder of a clone."]
    for title, names in GROUPS.items():
        paragraphs += [f"## {title}", *(paragraph for name in names for paragraph in _entry(name))]
    return _page(*paragraphs)


def observers() -> str:
    paragraphs = [
        "# Observers",
        NOTE,
        "An observer says what to keep of each run. List them in `observe`, each as a name or as "
        "`{name: {option: value}}`. A model's own events, outcomes, measures and [statistics](statistics.md) are "
        "observers too. X stands for the name of an output.",
        "A run ends early only once every observer has its result, so observe the times of events alone where you "
        "can. `trajectory`, `probes`, `wavelet`, a statistic and a partition keep each time that they look at. The "
        "memory of the others does not grow with `steps`.",
    ]
    for name, build in catalogue.BUILT_IN.items():
        paragraphs += [f"## `{name}`", parse(build).text, _keys(ObserverOptions.__annotations__[name].__name__)]
    paragraphs += ["## `log_likelihood`", parse(log_likelihood).text]
    return _page(*paragraphs, "## A model's own statistics", parse(statistic).text, _keys("StatisticOptions"))


def _keys(name: str) -> str:
    """A list of a `TypedDict`'s keys with their meanings. It is empty if they are described elsewhere."""
    return _list_of({(key,): _in_one_line(doc) for key, doc in documented_keys(name).items() if doc}, "`{}`".format)


def _type_entry(name: str) -> list[str]:
    exported = getattr(sweep.types, name)
    text = _in_one_line(declarations()[name].doc)
    if typing.is_typeddict(exported):
        return [f"### `{name}`", text, _keys(name)]
    if typing.get_origin(exported) is typing.Literal:
        text += " One of " + ", ".join(f'`"{choice}"`' for choice in typing.get_args(exported)) + "."
    elif inspect.isclass(exported):  # a callback's protocol
        _, *arguments = inspect.signature(exported.__call__).parameters
        text = f"`f({', '.join(arguments)})`. {text}"
    return [f"### `{name}`", text]


_TYPES_INTRODUCTION = """\
The arguments of `sweep.run`, `sweep.fit`, `sweep.plot` and `sweep.Model` are typed. An editor completes the keys of a
request, and mypy catches a misspelt key or choice before anything is run. You need import nothing for that. If you keep
a mapping in a variable, give it its type from `sweep.types`, or a checker takes it for any dict:

```python
from sweep.types import SolverOptions

solver: SolverOptions = {"stiff": True, "rtol": 1e-8}
```

Keywords that several calls share, as in `sweep.fit(model, **data)`, need `data: dict[str, Any]`. In a typed mapping,
leave a key out in place of giving it None.

The names of parameters, variables and a model's own observers are checked only when the request runs, and so are a
fit's `likelihood` and the options of `log_likelihood`."""


def types() -> str:
    paragraphs = ["# Types", NOTE, _TYPES_INTRODUCTION]
    for group in SOURCES:
        names = [name for name, own in declarations().items() if own.group == group and name in sweep.types.__all__]
        paragraphs += [f"## {group}", *(paragraph for name in names for paragraph in _type_entry(name))]
    return _page(*paragraphs)


def commands() -> str:
    paragraphs = [
        "# Commands",
        NOTE,
        f"```text\n{USAGE}\n```",
        "A request takes the keys of [`sweep.run`](api.md#sweeprun), or under `fit` those of "
        "[`sweep.fit`](api.md#sweepfit), written as [overrides](reference.md#yaml-experiments-and-overrides). Bad "
        "input exits with the code 2.",
    ]
    for name, command in COMMANDS.items():
        paragraphs += [f"## `{name}`", parse(command).text]
    return _page(*paragraphs)
