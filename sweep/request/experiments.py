"""Experiments: finding them, composing them with Hydra, and laying overrides on them."""

import codecs
import os
from collections.abc import Mapping, Sequence
from importlib import resources
from pathlib import Path
from typing import Any

from sweep import values as read
from sweep.kernels.errors import SweepError, unknown

from .grid import FORMS

PRIMARY = "ecosweep"


def find(group: str, config_dir: str | os.PathLike[str] | None = None) -> dict[str, Path]:
    """The YAML files of a config group: ours, and those in the user's folder."""
    found = {file.stem: file for file in sorted(Path(str(resources.files("sweep.conf")), group).glob("*.yaml"))}
    if config_dir is not None and not Path(config_dir).is_dir():
        raise read.refuse("config_dir", str(config_dir), "there is no such folder")
    for file in sorted(Path(config_dir, group).glob("*.yaml")) if config_dir is not None else ():
        if file.stem in found and not file.samefile(found[file.stem]):
            raise SweepError(
                f"{file} has the name of a built-in {group}, which Hydra would use in its place. Rename it."
            )
        found[file.stem] = file
    return found


def check_name(group: str, name: str, config_dir: str | os.PathLike[str] | None) -> None:
    found = find(group, config_dir)
    if name.removesuffix(".yaml") not in found:
        problem = unknown(group, name, found)
        raise SweepError(f"{problem} Your own go in FOLDER/{group}/NAME.yaml, with --config-dir FOLDER or config_dir=.")
    file = found[name.removesuffix(".yaml")]
    data = file.read_bytes()
    if data.startswith(codecs.BOM_UTF8) or b"\0" in data or data.decode("utf-8", "ignore").encode() != data:
        raise SweepError(f"Hydra cannot read {file} in its encoding. Save it as UTF-8, with no byte-order mark.")


def as_sweep_error(error: Exception) -> SweepError:
    lines = [line.strip() for line in str(error).splitlines() if line.strip() and not line.startswith("See http")]
    return SweepError(f"The configuration cannot be read: {' '.join(lines[:6])}")


def compose(groups: Mapping[str, str], config_dir: str | os.PathLike[str] | None, more: Sequence[str] = ()) -> Any:
    """Compose the named groups, leaving alone any Hydra application that the caller is in."""
    import hydra
    from hydra.core.global_hydra import GlobalHydra

    for group, name in groups.items():
        check_name(group, name, config_dir)
    overrides = [f"+{group}='{name}'" for group, name in groups.items()] + list(more)
    if config_dir is not None:
        folder = str(Path(config_dir).resolve()).replace("'", "\\'").replace("${", "\\${")
        overrides.append(f"hydra.searchpath=['file://{folder}']")
    theirs = GlobalHydra.instance().hydra
    GlobalHydra.instance().clear()
    try:
        with hydra.initialize_config_module("sweep.conf", version_base=None):
            return hydra.compose(PRIMARY, overrides)
    except Exception as error:
        raise as_sweep_error(error) from error
    finally:
        GlobalHydra.instance().hydra = theirs


def resolve(config: Any, overrides: Mapping[str, Any]) -> dict[str, Any]:
    """A composed config as plain data. Interpolations such as ${params.K} see the overridden values."""
    from omegaconf import OmegaConf

    if "experiment" in config:
        raise SweepError("The experiment's keys would be ignored. Make the first line of its file: # @package _global_")
    if not OmegaConf.has_resolver("merge"):  # ${merge:${a},${b}} joins two mappings, such as two published tables
        OmegaConf.register_new_resolver("merge", lambda *parts: OmegaConf.merge(*parts))

    def numbers(values: Any) -> dict[str, Any]:
        return {k: v for k, v in values.items() if type(v) in (int, float)} if isinstance(values, Mapping) else {}

    try:
        plain: Any = OmegaConf.to_container(config)
        plain.pop("overrides", None)
        plain.update(numbers(overrides))
        if numbers(overrides.get("params")):
            plain["params"] = {**(plain.get("params") or {}), **numbers(overrides["params"])}
        keys: Any = OmegaConf.to_container(OmegaConf.create(plain), resolve=True, throw_on_missing=True)
    except Exception as error:
        raise as_sweep_error(error) from error
    keys.pop("published", None)
    return keys


def _replace_axis(name: str, old: Any, new: Any) -> Any:
    """New values replace an axis. It goes on setting the same parameters, and a list of labels picks its cases."""
    if new is None or not isinstance(old, Mapping):
        return new
    if not isinstance(new, Mapping) and isinstance(old.get("cases"), Mapping):
        cases = {str(label): case for label, case in old["cases"].items()}
        picked = [
            read.choice(f"case of grid.{name}:", str(label), cases) for label in read.sequence(f"grid.{name}", new)
        ]
        return {"cases": {label: cases[label] for label in picked}}
    spec = dict(new) if isinstance(new, Mapping) else {"values": new}
    if not any(form in spec for form in FORMS):
        return {**old, **spec}
    return {"sets": old["sets"], **spec} if "sets" in old and "cases" not in spec else spec


def overlay(base: Mapping[str, Any], overrides: Mapping[str, Any]) -> dict[str, Any]:
    """Mappings merge by key, one level down (two for a sample's ranges). Anything else replaces, and null removes."""
    keys = {**base, **overrides}
    for key, new in overrides.items():
        old = base.get(key)
        if type(old) is not dict or type(new) is not dict or key == "figures":
            continue
        if key == "grid":
            new = {name: _replace_axis(name, old.get(name), each) for name, each in new.items()}
        elif key == "sample" and "table" in new:
            continue
        elif key in ("sample", "fit"):
            nested = [name for name in new if type(old.get(name)) is dict and type(new[name]) is dict]
            new = {**new, **{name: {**old[name], **new[name]} for name in nested}}
        keys[key] = {**old, **new}
    return keys
