"""Command-line overrides, made ready for Hydra.

Hydra merges a mapping into the one it overrides, and wants a plus before a new key. So each request key is moved
under `overrides`, where it is always new, and laid over the experiment later by the rules that Python calls follow.
"""

from typing import Any

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import OverrideParseException

from sweep.kernels.errors import SweepError, unknown
from sweep.request import experiments
from sweep.request.keys import KEYS

_GROUPS = ("experiment", "cluster")
_TEXT = ("output", "model", "name", "description", "fit.data", "sample.table")
_TAKE_A_VALUE = ("--config-dir", "-cd", "--cfg", "-c", "--package", "-p")


def config_dir(arguments: list[str]) -> str | None:
    for argument, following in zip(arguments, [*arguments[1:], None], strict=False):
        if argument in ("--config-dir", "-cd"):
            return following
        if argument.startswith("--config-dir="):
            return argument.partition("=")[2]
    return None


def _quoted(text: str) -> str:
    return "'" + text.replace("'", "\\'").replace("${", "\\${") + "'"


def _rewrite(argument: str, folder: str | None, multirun: bool) -> str:
    key, equals, value = argument.partition("=")
    name = key.lstrip("+~")
    if name.startswith("hydra"):
        return argument
    if key.startswith("~"):
        value = "null"
    elif not equals:
        raise SweepError(f"{argument!r} is neither a command nor key=value. Run python -m sweep to see both.")
    if name in _GROUPS and value != "null" and not value.startswith("{"):
        for each in value.split(","):
            experiments.check_name(name, each, folder)
        return f"+{name}={value}"
    if name.partition(".")[0] not in (*KEYS, "fit"):
        raise SweepError(f"{unknown('key', name, (*KEYS, 'fit', 'experiment'))} A parameter goes as params.NAME=VALUE.")
    is_text = name in _TEXT and value != "null" and not (multirun and "," in value) and not value.startswith("{")
    if is_text and not (len(value) > 1 and value[0] == value[-1] in "'\""):
        value = _quoted(value)
    try:
        parsed = OverridesParser.create().parse_overrides([f"{name}={value}"])[0]
    except OverrideParseException as error:
        raise SweepError(
            f"{argument!r} cannot be read. Write a list as 'key=[1,2]', a mapping as 'key={{a:1}}', and text with odd "
            "characters in quotes of its own, as \"key='some (text)'\"."
        ) from error
    if parsed.is_sweep_override() and not multirun:
        raise SweepError(
            f"{argument!r} has several values. For an axis, write 'grid.NAME=[{value}]'; "
            "for separate jobs, add --multirun."
        )
    return f"++overrides.{name}={value}"


def for_hydra(arguments: list[str]) -> list[str]:
    """Flags first, as Hydra's parser wants, and then the overrides."""
    folder, multirun = config_dir(arguments), bool({"-m", "--multirun"} & set(arguments))
    flags, overrides = [], []
    for before, argument in zip(["", *arguments], arguments, strict=False):
        if argument.startswith("-") or before in _TAKE_A_VALUE:
            flags.append(argument)
        else:
            overrides.append(_rewrite(argument, folder, multirun))
    return [*flags, *overrides]


def given(config: Any) -> dict[str, Any]:
    """The overrides in a composed config."""
    from omegaconf import OmegaConf

    try:
        return dict(OmegaConf.to_container(config.overrides, resolve=True)) if "overrides" in config else {}  # type: ignore[arg-type]
    except Exception as error:
        raise experiments.as_sweep_error(error) from error
