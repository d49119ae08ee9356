"""Reading the exported types from their source, since Python keeps no docstring of a key or of an alias."""

import ast
import inspect
from collections.abc import Iterator
from functools import cache
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).resolve().parents[2]
SOURCES = {  # by the heading that the manual gives each group
    "Models": ("kernels/types.py",),
    "Parameters, grids and samples": ("sweep/tables/types.py", "sweep/request/types/axes.py"),
    "Other options of a sweep": ("sweep/request/types/observers.py", "sweep/request/types/options.py"),
    "Fits": ("sweep/fitting/types.py", "sweep/request/types/counts.py"),
    "Figures": ("sweep/request/types/figures.py",),
}


class Declaration(NamedTuple):
    group: str
    doc: str
    definition: ast.ClassDef | ast.expr  # a class, or the value of an alias


def _documented_assignments(body: list[ast.stmt]) -> Iterator[tuple[str, ast.Assign | ast.AnnAssign, str]]:
    """Each assignment's name, statement and docstring, which is the string that follows it, if any."""
    for statement, following in pairwise([*body, ast.Pass()]):
        if isinstance(statement, ast.Assign | ast.AnnAssign):
            target = statement.target if isinstance(statement, ast.AnnAssign) else statement.targets[0]
            doc = ast.literal_eval(following.value) if isinstance(following, ast.Expr) else ""
            yield ast.unparse(target), statement, inspect.cleandoc(doc)


@cache
def declarations() -> dict[str, Declaration]:
    """Every class and alias in the modules of types, in the order of the source."""
    found = {}
    for group, paths in SOURCES.items():
        for path in paths:
            body = ast.parse((ROOT / path).read_text("utf-8")).body
            for node in body:
                if isinstance(node, ast.ClassDef):
                    found[node.name] = Declaration(group, ast.get_docstring(node) or "", node)
            for name, statement, doc in _documented_assignments(body):
                found[name] = Declaration(group, doc, statement.value)
    return found


def documented_keys(name: str) -> dict[str, str]:
    """The docstring of each key of a `TypedDict`, with those of its bases first."""
    definition = declarations()[name].definition
    bases = [base for base in map(ast.unparse, definition.bases) if base in declarations()]
    inherited = {key: doc for base in bases for key, doc in documented_keys(base).items()}
    return inherited | {key: doc for key, _, doc in _documented_assignments(definition.body)}
