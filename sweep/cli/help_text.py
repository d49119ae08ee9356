"""The command line's help: usage, experiments and models. It loads no large library, so that it appears at once."""

import contextlib
import json
import textwrap
import warnings
from collections.abc import Sequence
from pathlib import Path

from sweep.kernels.errors import SweepError
from sweep.request.keys import DEFAULTS, KEYS
from sweep.request.sources import experiments
from sweep.request.sources.model_loading import built_in_models
from sweep.request.sources.yaml_files import read_text

USAGE = """\
Run an experiment, with any changes:
  python -m sweep +experiment=coexistence [replicates=100 params.noise=1 "grid.gamma=[0,0.6]" output=a.zarr]
  python -m sweep model=my.py:name "grid.r=[1,2,3]" steps=200
  Add dry_run=true to see its size, +cluster=gpu to submit it, --multirun to run params.U=0.2,0.4 as two jobs,
  or --config-dir FOLDER to use your own FOLDER/experiment/NAME.yaml.

Other commands (`ecosweep` is short for `python -m sweep`):
  python -m sweep describe MODEL           its parameters and observers
  python -m sweep check MODEL [key=value]  compare it, or +experiment=NAME, with the reference implementation
  python -m sweep status STORE             how much is done
  python -m sweep resume STORE [key=value] finish it, from its stored request
  python -m sweep plot STORE [key=value]   draw its figures again, or one with x=a select.m=0.8 and so on
  python -m sweep decide STORE [key=value] compare its alternatives, as with maximise=catch_sum among=h
  python -m sweep replay STORE [key=value] run some runs again and draw them, as with gamma=0.6 replicate=0:19
  python -m sweep explore STORE            browse its maps and runs; output=page.html writes a page to send
  python -m sweep export STORE FILE        to FILE.csv or FILE.nc; exact=true keeps labels as they are
  python -m sweep check-gpu                compare this machine's GPU with its CPU"""


def format_table(rows: Sequence[Sequence[object]]) -> str:
    """Format rows as indented text in left-aligned columns."""
    widths = [max(len(str(cell)) for cell in column) for column in zip(*rows, strict=True)]
    lines = []
    for row in rows:
        cells = [str(cell).ljust(width) for cell, width in zip(row, widths, strict=True)]
        lines.append("  " + "  ".join(cells).rstrip())
    return "\n".join(lines)


def _read_lines(file: Path) -> list[str]:
    """Return a file's lines, or an empty list if it cannot be read."""
    with contextlib.suppress(SweepError), warnings.catch_warnings(action="ignore"):
        return read_text(file).splitlines()
    return []


def _keys_help() -> str:
    """Return the paragraph that lists a request's keys with their defaults."""
    shown = [f"{key}={json.dumps(DEFAULTS[key])}" if key in DEFAULTS else key for key in KEYS]
    return "Keys, with their defaults. The others are unset, or the model's own:\n" + textwrap.fill(
        " ".join(shown).replace('"', ""), 118, initial_indent="  ", subsequent_indent="  "
    )


def full_help(config_dir: str | None) -> str:
    """Return the whole help: the experiments (with any in `config_dir`), built-in models, keys and usage."""

    def description(file: Path) -> str:
        lines = _read_lines(file)
        return next((line.partition(":")[2].strip(" \"'") for line in lines if line.startswith("description:")), "")

    found = [(name, description(file)) for name, file in experiments.find("experiment", config_dir).items()]
    return f"Experiments:\n{format_table(found)}\n\nModels: {', '.join(built_in_models())}\n\n{_keys_help()}\n\n{USAGE}"
