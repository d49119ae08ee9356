"""Command-line overrides, made ready for Hydra.

Hydra merges a mapping into the one it overrides, and wants a plus before a new key. So each request key is moved
under `overrides`, where it is always new, and laid over the experiment later by the rules that Python calls follow.
"""

import itertools
import math
import re
import warnings
from collections.abc import Callable
from decimal import Decimal
from typing import Any

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override, ValueType
from hydra.errors import HydraException
from omegaconf import DictConfig

from sweep import limits
from sweep.kernels.errors import SweepError, SweepWarning, unknown
from sweep.request.keys import KEYS
from sweep.request.sources import experiments
from sweep.request.sources.config_source import check_expansion, quoted, search_override
from sweep.request.sources.yaml_files import is_text_key, parse_scalar
from sweep.store import shell

_CONFIG_GROUPS = ("experiment", "cluster")
_FLAGS_WITH_VALUES = (
    "--config-dir",
    "-cd",
    "--cfg",
    "-c",
    "--package",
    "-p",
    "--config-path",
    "-cp",
    "--config-name",
    "-cn",
)
# Text in quotes; or unquoted text, with any interpolations in it; or one bracket, comma or stray quote.
_TOKEN = re.compile(r"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*"|(?:\$\{[^{}]*\}|[^\[\]{},'"])+|.""")
# The start of C:\a, C:/a, \\server\a or data\a. Hydra would take a backslash for an escape.
_WINDOWS_PATH = re.compile(r"[A-Za-z]:[\\/]|\\\\\w|[\w .~-]+\\\w")
# Hydra's grammar cannot parse an element's name, such as A[adult,young], so that is encoded in hexadecimal.
_ELEMENT = re.compile(r"\b[^\W\d]\w*\[[\w ,./+-]+\]")
_ENCODED_ELEMENT = re.compile(r"_([0-9a-f]+)_element_")
_HYDRA_SYNTAX = re.compile(r"(range|choice)\(|.*\$\{")
_RANGE = re.compile(r"\brange\s*\([^()]*\)")
_EDIT_OF_A_CASE = re.compile(r"\+\+overrides\.grid\.(\w+)\.cases\.([^=]+)=(.*)")
MAX_CHARACTERS = 100_000
MAX_JOBS = 10_000


def flag_value(arguments: list[str], long: str, short: str) -> str | None:
    """Return a flag's value, from `--long value`, `--long=value` or `-short value`, or None if it is absent."""
    for argument, following in zip(arguments, [*arguments[1:], None], strict=False):
        if argument in (long, short):
            return following
        if argument.startswith(f"{long}="):
            return argument.partition("=")[2]
    return None


def config_dir(arguments: list[str]) -> str | None:
    """Return the folder that --config-dir gives, or None."""
    return flag_value(arguments, "--config-dir", "-cd")


def _is_text(item: str) -> bool:
    return isinstance(parse_scalar(item, as_text=True), str) or item in ("", "~")


def _is_windows_path(item: str) -> bool:
    return bool(_WINDOWS_PATH.match(item))


def _may_be_a_label(item: str) -> bool:
    """Whether a number would lose part of a case's label, as 1.10 and 1_0 would. An axis reads it as text."""
    return bool(re.fullmatch(r"\d+\.\d*[1-9]0+|\d+(_\d+)+", item))


def _quote_items(value: str, needs_quotes: Callable[[str], bool]) -> str:
    """Quote the unquoted items of a list or a mapping, at any depth, for which `needs_quotes` is true."""
    pieces = []
    open_brackets: list[str] = []
    for token in _TOKEN.findall(value):
        if token in ("[", "{"):
            open_brackets.append(token)
        elif token in ("]", "}"):
            del open_brackets[-1:]
        elif token[0] not in ",'\"" and "${" not in token:
            key, colon, item = token.partition(":") if open_brackets[-1:] == ["{"] else ("", "", token)
            if item.strip() and needs_quotes(item.strip()):
                token = key + colon + quoted(item.strip())
        pieces.append(token)
    return "".join(pieces)


def _quote(value: str, needs_quotes: Callable[[str], bool], multirun: bool) -> str:
    """Quote the text in an override's value, so that Hydra neither reads it as a number nor fails on its characters.

    In a list or a mapping, and among the choices of a `multirun`, each item is quoted separately.
    """
    if value.startswith(("[", "{")):
        return _quote_items(value, needs_quotes)
    if len(value) > 1 and value[0] == value[-1] in "'\"":
        return value
    if multirun and "," in value:
        return _quote_items(value, needs_quotes)
    return quoted(value) if needs_quotes(value) else value


def _parse_override(name: str, value: str) -> Override:
    """Parse `name=value` with Hydra's grammar, after checking the value's length and depth of nesting."""
    depths = itertools.accumulate((letter in "[{(") - (letter in "]})") for letter in value)
    if len(value) > MAX_CHARACTERS or max(depths, default=0) > limits.MAX_DEPTH:
        raise SweepError(
            f"The value of {name} passes the limit of {MAX_CHARACTERS:,} characters, or of {limits.MAX_DEPTH} levels "
            "of nesting. Put it in an experiment's file."
        )
    try:
        if re.search(r"\b(sort|shuffle)\(.*\brange\(", value) and re.search(r"\d{6}|\de", value):
            raise HydraException("Hydra would write this range out")
        return OverridesParser.create().parse_overrides([f"{name}={value}"])[0]
    except (HydraException, ValueError, ArithmeticError) as error:
        raise SweepError(
            f"{f'{name}={value}'[:200]!r} cannot be read. "
            'Write a list as "key=[1,2]", a mapping as "key={a:1}", and '
            "text with odd characters in quotes of its own, as \"key='some (text)'\"."
        ) from error


def parse_value(value: str) -> Any:
    """Parse the text of a list or a mapping as an override's value."""
    return _decode_elements(_parse_override("value", _encode_elements(value)).value())


def _count_values(name: str, parsed: Any) -> int:
    """Count the values that a parsed override stands for, which is 1 unless it is a choice or a range."""
    sweep = parsed.value()
    if parsed.is_choice_sweep():
        return len(sweep.list) if hasattr(sweep, "list") else 1
    if parsed.is_interval_sweep() or (parsed.is_range_sweep() and not sweep.step):
        raise SweepError(
            f"{name} needs steps. Write it as range(first,stop,step), or as {{linspace:[first,last,count]}}."
        )
    if not parsed.is_range_sweep():
        return 1
    start, stop, step = (Decimal(str(number)) for number in (sweep.start, sweep.stop, sweep.step))
    if not all(number.is_finite() for number in (start, stop, step)) or (stop - start) / step <= 0:
        raise SweepError(f"The range of {name} is empty or endless.")
    return math.ceil((stop - start) / step)


def _range_values(name: str, text: str) -> list[float]:
    """List the values of a `range(...)`, in decimal arithmetic.

    Hydra 1.3 adds up binary fractions, so its range(0.1,0.4,0.1) holds 0.30000000000000004, and then 0.4.
    """
    parsed = _parse_override(name, text)
    count = _count_values(name, parsed)
    _check_job_count(count)
    sweep: Any = parsed.value()
    kind = int if all(isinstance(number, int) for number in (sweep.start, sweep.stop, sweep.step)) else float
    start, step = Decimal(str(sweep.start)), Decimal(str(sweep.step))
    return [kind(start + i * step) for i in range(count)]


def _check_job_count(jobs: int) -> None:
    if jobs > MAX_JOBS:
        raise SweepError(f"That makes more than the limit of {MAX_JOBS:,} jobs. One job with a grid is far quicker.")


def _range_as_axis(name: str, value: str, parsed: Any) -> str:
    """Rewrite a `range(...)` on a key of the grid as a linspace axis, outside a multirun.

    Any other override with several values is an error there, whose message shows how to write a list or an axis.
    """
    axis = value if parsed.value_type == ValueType.SIMPLE_CHOICE_SWEEP else value.partition("(")[2][:-1]
    axis = f"[{axis}]"
    if parsed.is_range_sweep():
        sweep = parsed.value()
        count = _count_values(name, parsed)
        last = Decimal(str(sweep.start)) + (count - 1) * Decimal(str(sweep.step))
        axis = f"{{linspace:[{sweep.start},{last},{count}]}}"
        if name.startswith("grid.") and name.count(".") == 1:
            return axis
    elif "(" in value.removeprefix("choice("):
        axis = "[1,2,3]"
    advice = f"For a list, write {shell.quote(f'{name}={axis}')}"
    if name.startswith(("grid.", "params.")):
        parameter = name.partition(".")[2]
        advice = f"For an axis, write {shell.quote(f'grid.{parameter}={axis}')}"
    typed = f"{name}={value}"
    raise SweepError(_decode_elements(f"{typed!r} has several values. {advice}; for separate jobs, add --multirun."))


def _rewrite_override(argument: str, config_folder: str | None, multirun: bool) -> tuple[str, int]:
    """Rewrite one key=value argument for Hydra, and return it with the number of jobs that it makes."""
    key, equals, value = argument.partition("=")
    if not key.lstrip("+~").startswith(("hydra", "output", "model", "name", "description", "cluster")):
        key = _encode_elements(key)
        value = _encode_elements(value)
    name = key.lstrip("+~")
    if name.startswith("hydra"):
        return argument, 1
    if key.startswith("~"):
        value = "null"
    elif not equals:
        raise SweepError(f"{argument!r} is neither a command nor key=value. Run python -m sweep to see both.")
    if name in _CONFIG_GROUPS and value != "null" and not value.startswith("{"):
        for choice in value.split(","):
            experiments.check_name(name, choice, config_folder)
        return f"+{name}={value}", value.count(",") + 1
    if name.partition(".")[0] not in (*KEYS, "fit"):
        raise SweepError(f"{unknown('key', name, (*KEYS, 'fit', 'experiment'))} A parameter goes as params.NAME=VALUE.")
    if name.count(".") > limits.MAX_DEPTH:
        raise limits.too_big_error(name[:40])
    # Among a profile's keys, Hydra's own functions and interpolations keep their meaning.
    allows_hydra_syntax = "." in name and name not in ("fit.data", "sample.table")
    is_hydra_syntax = allows_hydra_syntax and _HYDRA_SYNTAX.match(value)
    if is_text_key(name) and not is_hydra_syntax:
        value = _quote(value, _is_text, multirun)
    elif not _HYDRA_SYNTAX.match(value):
        value = _quote(value, _is_windows_path, multirun)
        if name.startswith("grid.") and name.count(".") == 1 and not value.startswith("{"):
            value = _quote(value, _may_be_a_label, multirun)
    parsed = _parse_override(name, value)
    if parsed.is_sweep_override() and not multirun:
        return f"++overrides.{name}={_range_as_axis(name, value, parsed)}", 1
    if parsed.is_range_sweep() and (found := _RANGE.search(value)):  # it may stand inside a function, such as sort
        values = _range_values(name, found[0])
        choice = f"choice({','.join(map(str, values))})"
        return f"++overrides.{name}={value.replace(found[0], choice)}", len(values)
    return f"++overrides.{name}={value}", _count_values(name, parsed)


def _check_edits_of_cases(overrides: list[str]) -> None:
    """Warn that an override inside an axis's `cases` replaces them all, and refuse to remove a case in that way."""
    has_experiment = any(override.startswith("+experiment=") for override in overrides)
    for override in overrides:
        if not (match := _EDIT_OF_A_CASE.fullmatch(override)):
            continue
        axis, path, value = match.groups()
        if value == "null" and "." not in path:
            keep = shell.quote(f"grid.{axis}=[a,b]")
            raise SweepError(f"A case cannot be removed by its key. List the labels to keep, as in {keep}.")
        if has_experiment:
            warnings.warn(
                f"An override inside grid.{axis}.cases replaces any cases that the experiment has, and their other "
                "values. To change one value, write an experiment that inherits from it.",
                SweepWarning,
                stacklevel=2,
            )


def to_hydra_arguments(arguments: list[str]) -> list[str]:
    """Rewrite a command line for Hydra, with the flags first, as its parser wants, and then the overrides."""
    folder = config_dir(arguments)
    multirun = bool({"-m", "--multirun"} & set(arguments))
    reads_folder = folder is not None and not any(argument.startswith("hydra.searchpath") for argument in arguments)
    flags = []
    overrides = []
    jobs = 1
    for before, argument in zip(["", *arguments], arguments, strict=False):
        if reads_folder and {before, argument.partition("=")[0]} & {"--config-dir", "-cd"}:
            continue
        if argument.startswith("-") or before in _FLAGS_WITH_VALUES:
            flags.append(argument)
        else:
            override, count = _rewrite_override(argument, folder, multirun)
            overrides.append(override)
            jobs *= count
    _check_job_count(jobs)
    _check_edits_of_cases(overrides)
    return [*flags, *overrides, *([search_override(folder)] if reads_folder else [])]


def compose_keys(arguments: list[str]) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the keys of the experiment and cluster profile that the arguments name, and then their overrides."""
    additions = [argument for argument in to_hydra_arguments(arguments) if argument.startswith("+")]
    config = experiments.compose({}, config_dir(arguments), additions)
    return experiments.resolve(config, extract_overrides(config)), extract_overrides(config)


def _encode_elements(text: str) -> str:
    """Encode each name of an array's element, such as A[adult,young], in a form that Hydra's grammar accepts."""
    if "${" in text:
        return text
    return _ELEMENT.sub(lambda match: f"_{match[0].encode().hex()}_element_", text)


def _decode_elements(value: Any) -> Any:
    """Undo `_encode_elements` in a value, throughout its lists and mappings."""
    if isinstance(value, dict):
        return {_decode_elements(key): _decode_elements(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_decode_elements(item) for item in value]
    if isinstance(value, str):
        return _ENCODED_ELEMENT.sub(lambda match: bytes.fromhex(match[1]).decode(), value)
    return value


def extract_overrides(config: DictConfig) -> dict[str, Any]:
    """Return the command line's overrides from a config that Hydra has composed, as plain values."""
    from omegaconf import OmegaConf

    try:
        plain: Any = OmegaConf.to_container(config)
        check_expansion(plain)
        if "overrides" not in plain:
            return {}
        if "${" in str(plain["overrides"]):  # an interpolation sees the other overrides, as one in a file does
            config = OmegaConf.create(experiments.with_numeric_overrides(plain, plain["overrides"]))
        return _decode_elements(OmegaConf.to_container(config.overrides, resolve=True))
    except Exception as error:
        raise experiments.as_sweep_error(error) from None
