"""Experiments: finding them, and composing them with Hydra."""

import copy
import functools
import json
import os
import re
import warnings
from collections.abc import Mapping, Sequence
from importlib import resources
from pathlib import Path
from typing import TYPE_CHECKING, Any

from sweep import values as read
from sweep.kernels.errors import SweepError, SweepWarning, unknown

if TYPE_CHECKING:
    from omegaconf import DictConfig

PRIMARY = "ecosweep"
_BUILT_IN = Path(str(resources.files("sweep.conf")))


def find(group: str, config_dir: str | os.PathLike[str] | None = None) -> dict[str, Path]:
    """The YAML files of a config group, by name: the built-in ones, and those in the user's folder."""
    found = {file.stem: file for file in sorted((_BUILT_IN / group).glob("*.yaml"))}
    if config_dir is None:
        return found
    if not Path(config_dir).is_dir():
        raise read.refuse("config_dir", str(config_dir), "there is no such folder")
    for file in sorted(Path(config_dir, group).glob("*.yaml")):
        if file.stem in found and not file.samefile(found[file.stem]):
            raise SweepError(
                f"{file} has the name of a built-in {group}, which Hydra would use in its place. Rename it."
            )
        found[file.stem] = file
    return found


def check_name(group: str, name: str, config_dir: str | os.PathLike[str] | None) -> None:
    """Refuse a name that is not in a config group."""
    found = find(group, config_dir)
    if name.removesuffix(".yaml") not in found:
        problem = unknown(group, name, found)
        raise SweepError(f"{problem} Your own go in FOLDER/{group}/NAME.yaml, with --config-dir FOLDER or config_dir=.")


def as_sweep_error(error: Exception) -> SweepError:
    """Turn an error from Hydra or OmegaConf into a `SweepError`, or find the one that caused it."""
    cause: BaseException | None = error
    while cause:
        if isinstance(cause, SweepError):
            return cause
        cause = cause.__cause__
    if isinstance(error, RecursionError):
        return SweepError("The configuration cannot be read: its files or keys refer to each other without end.")
    lines = [line.strip() for line in str(error).splitlines() if line.strip() and not line.startswith("See http")]
    return SweepError(f"The configuration cannot be read: {' '.join(lines[:6])}")


def load(
    groups: Mapping[str, str], config_dir: str | os.PathLike[str] | None, overrides: Mapping[str, Any]
) -> dict[str, Any]:
    """Compose the config that `groups` names, as {group: name}, into plain data, as `resolve` gives it.

    That is slow, so built-in configs are cached until a file changes.
    """
    if config_dir is not None:
        return resolve(compose(groups, config_dir), overrides)
    files = tuple(file.read_bytes() for file in _BUILT_IN.rglob("*.yaml"))
    numbers = json.dumps(_numeric_overrides(overrides) | {"params": _numeric_overrides(overrides.get("params"))})
    return copy.deepcopy(_load_built_in(tuple(groups.items()), numbers, files))


@functools.lru_cache(32)
def _load_built_in(groups: tuple[tuple[str, str], ...], numbers: str, files: tuple[bytes, ...]) -> dict[str, Any]:
    """Compose built-in groups, with the numeric overrides as JSON. `files` serve only as part of the cache's key."""
    return resolve(compose(dict(groups), None), json.loads(numbers))


def _numeric_overrides(values: object) -> dict[str, float]:
    """The overrides that are numbers, which are those that an interpolation can see."""
    if not isinstance(values, Mapping):
        return {}
    return {key: value for key, value in values.items() if type(value) in (int, float)}


def with_numeric_overrides(config: dict[str, Any], overrides: Mapping[str, Any]) -> dict[str, Any]:
    """An unresolved config, with those overrides applied that its interpolations are to see."""
    config = config | _numeric_overrides(overrides)
    if numbers := _numeric_overrides(overrides.get("params")):
        config["params"] = {**(config.get("params") or {}), **numbers}
    return config


def _interpolated_names(config: Mapping[str, Any], key: str) -> set[str]:
    """The names under `key` to which an unresolved config refers, as in ${params.K}."""
    return set(re.findall(rf"\$\{{{key}\.(\w+)[.}}]", str(config)))


def _unseen_overrides(values: object, key: str) -> set[str]:
    """The names that are overridden under `key` with values that an interpolation does not see."""
    if not isinstance(values, Mapping):
        return set()
    return set(values) - set(_numeric_overrides(values) if key == "params" else ())


def _swept_params(keys: Mapping[str, Any], overrides: Mapping[str, Any]) -> set[str]:
    """The names of the grid's axes and of the sampled parameters, once the overrides are applied."""
    axes: dict[str, Any] = {}
    for layer in (keys, overrides):
        sample = layer.get("sample")
        for named in (layer.get("grid"), sample.get("ranges") if isinstance(sample, dict) else None):
            axes |= named if isinstance(named, dict) else {}
    return {name for name, values in axes.items() if values is not None}


def compose(
    groups: Mapping[str, str], config_dir: str | os.PathLike[str] | None, extra_overrides: Sequence[str] = ()
) -> "DictConfig":
    """Compose the named groups, leaving alone any Hydra application that the caller is in."""
    import hydra
    from hydra.core.global_hydra import GlobalHydra

    from .config_source import search_override
    from .hydra_versions import CURRENT_DEFAULTS

    for group, name in groups.items():
        check_name(group, name, config_dir)
    overrides = [f"+{group}='{name}'" for group, name in groups.items()] + list(extra_overrides)
    if config_dir is not None:
        overrides.append(search_override(config_dir))
    callers_hydra = GlobalHydra.instance().hydra
    GlobalHydra.instance().clear()
    try:
        with hydra.initialize_config_module("sweep.conf", **CURRENT_DEFAULTS):
            return hydra.compose(PRIMARY, overrides)
    except Exception as error:
        raise as_sweep_error(error) from None
    finally:
        GlobalHydra.instance().hydra = callers_hydra


def resolve(config: "DictConfig", overrides: Mapping[str, Any]) -> dict[str, Any]:
    """A composed config as plain data, without its `published` values.

    Of `overrides`, only the numbers at the top level and in `params` are applied, so that interpolations such as
    ${params.K} see them. The caller must apply the others.
    """
    from omegaconf import OmegaConf

    from .config_source import merge_axes
    from .hydra_versions import register_resolver

    if "experiment" in config:
        raise SweepError("The experiment's keys would be ignored. Make the first line of its file: # @package _global_")
    # ${merge:${a},${b}} joins two mappings, such as two published tables.
    register_resolver("merge", lambda *parts: OmegaConf.merge(*parts))

    try:
        plain: Any = OmegaConf.to_container(config)
        interpolated = _interpolated_names(plain, "params")
        unfollowed = [
            f"{key}.{name}"
            for key in ("grid", "params")
            for name in sorted(_interpolated_names(plain, key) & _unseen_overrides(overrides.get(key), key))
        ]
        plain.pop("overrides", None)
        plain = with_numeric_overrides(plain, overrides)
        keys: Any = OmegaConf.to_container(merge_axes(plain), resolve=True, throw_on_missing=True)
    except Exception as error:
        raise as_sweep_error(error) from None
    keys.pop("published", None)
    for name in unfollowed:
        message = f"${{{name}}} has the value in the experiment's file, and does not follow the override of {name}."
        warnings.warn(message, SweepWarning, stacklevel=2)
    for name in sorted(interpolated & _swept_params(keys, overrides)):
        warnings.warn(
            f"${{params.{name}}} is one fixed number, and does not follow the axis that sets {name}. To tie another "
            "parameter to it, list both in that axis's `sets`, or work it out in the model.",
            SweepWarning,
            stacklevel=2,
        )
    return keys
