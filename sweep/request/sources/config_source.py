"""How Hydra reads a user's folder: with ecosweep's YAML reader, and with axes that replace those they inherit.

Hydra cannot merge a list into a mapping, and would merge two kinds of axis into one. So each axis of a user's file gets
a key of its own, which no merge touches, and `merge_axes` combines them afterwards.
"""

import builtins
import re
from pathlib import Path
from typing import Any

from hydra.core.object_type import ObjectType
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.core.plugins import Plugins
from hydra.plugins.config_source import ConfigLoadError, ConfigResult, ConfigSource
from omegaconf import DictConfig, ListConfig, OmegaConf

from sweep import limits

from ..keys import AXIS_FORMS
from .overlay import replace_axis
from .yaml_files import read_yaml

_FILE_SEPARATOR = " in "
_REFERENCE = re.compile(r"\$\{(?:oc\.[\w.]+:\s*)?([^${}:,]+)")  # the key in ${key} or ${oc.select:key}


def _tag_with_file(axes: object, file: str) -> object:
    """Add the file's name to the name of each axis, so that Hydra does not merge it with another file's."""
    if not isinstance(axes, dict):
        return axes
    return {f"{name}{_FILE_SEPARATOR}{file.encode().hex()}": axis for name, axis in axes.items()}


def _untagged(axes: dict[str, Any]) -> dict[str, Any]:
    """Remove the file names from the axes' names. Of several axes with one name, the last is kept."""
    return {key.partition(_FILE_SEPARATOR)[0]: axis for key, axis in axes.items()}


def _file_name(config_path: str) -> str:
    return f"{config_path.removesuffix('.yaml')}.yaml"


class UserConfigSource(ConfigSource):
    """Hydra's config source for a user's folder of experiments and cluster profiles."""

    @staticmethod
    def scheme() -> str:
        return "ecosweep"

    def available(self) -> bool:
        return self.is_group("")

    def is_group(self, config_path: str) -> bool:
        return Path(self.path, config_path).is_dir()

    def is_config(self, config_path: str) -> bool:
        return Path(self.path, _file_name(config_path)).is_file()

    def list(self, config_path: str, results_filter: ObjectType | None) -> builtins.list[str]:
        """List the names of the groups or the configs in a group, or of both if there is no filter."""
        entries = [*Path(self.path, config_path).iterdir()]
        names = set()
        if results_filter != ObjectType.CONFIG:
            names |= {entry.name for entry in entries if entry.is_dir() and entry.name != "__pycache__"}
        if results_filter != ObjectType.GROUP:
            names |= {entry.stem for entry in entries if entry.is_file() and entry.suffix == ".yaml"}
        return sorted(names)

    def load_config(self, config_path: str) -> ConfigResult:
        """Read one YAML file, and tag the names of its axes and sampled ranges with the file's name.

        An experiment's keys go at the top level, unless its header names another package.
        """
        name = _file_name(config_path)
        file = Path(self.path, name)
        group = name.partition("/")[0]
        if not file.is_file():
            raise ConfigLoadError(f"Config not found : {file}")
        keys, package = read_yaml(file, "cluster" if group == "cluster" else "")
        if group == "experiment" and not package:
            package = "_global_"
        if package == "_global_" and "grid" in keys:
            keys["grid"] = _tag_with_file(keys["grid"], name)
        if package == "_global_" and isinstance(sample := keys.get("sample"), dict):
            if "ranges" in sample:
                sample["ranges"] = _tag_with_file(sample["ranges"], name)
            if "table" in sample:  # it replaces a drawn design
                keys["sample"] = dict.fromkeys(("method", "n", "ranges", "seed")) | sample
        source = f"{self.scheme()}://{self.path}"
        return ConfigResult(self.provider, source, OmegaConf.create(keys), {"package": package})


Plugins.instance().register(UserConfigSource)


def quoted(text: str) -> str:
    """Quote text as a value in a Hydra override, with its interpolations escaped."""
    return QuotedString(re.sub(r"(\\*)\$\{", r"\1\1\\${", text), Quote.single).with_quotes()


def search_override(folder: Any) -> str:
    """The Hydra override that puts a user's folder on the search path."""
    return f"hydra.searchpath=[{quoted(f'{UserConfigSource.scheme()}://{Path(folder).resolve()}')}]"


def _resolved(node: Any) -> Any:
    """A config node as plain data, with its interpolations resolved."""
    return OmegaConf.to_container(node, resolve=True) if isinstance(node, DictConfig | ListConfig) else node


def _can_merge(old: object, new: object) -> bool:
    """Whether two axes are both mappings, and the new one does not bring another form of axis."""
    if not (isinstance(old, DictConfig) and isinstance(new, DictConfig)):
        return False
    return all(old.get(form) is not None for form in AXIS_FORMS if new.get(form) is not None)


def merge_axes(plain: dict[str, Any]) -> DictConfig:
    """Build an OmegaConf config from composed keys, combining the axes that several files give under one name.

    Mappings for one form of axis merge. Other axes replace those before them, as overrides do. `plain` is modified.
    """
    layers = {}
    if isinstance(sample := plain.get("sample"), dict) and isinstance(sample.get("ranges"), dict):
        sample["ranges"] = _untagged(sample["ranges"])
    if isinstance(plain.get("grid"), dict):
        layers = plain["grid"]
        plain["grid"] = {}
    check_expansion({**plain, "grid": _untagged(layers), _FILE_SEPARATOR: layers})
    config = OmegaConf.create(plain)
    for key, axis in layers.items():
        name = key.partition(_FILE_SEPARATOR)[0]
        if name not in config.grid:
            config.grid[name] = axis
            continue
        config.grid[_FILE_SEPARATOR] = axis  # for a moment, so that its interpolations can be resolved
        old = config.grid[name]
        new = config.grid[_FILE_SEPARATOR]
        if _can_merge(old, new):
            config.merge_with({"grid": {name: axis if isinstance(axis, dict) else _resolved(new)}})
        else:
            config.grid[name] = replace_axis(name, _resolved(old), _resolved(new))
        del config.grid[_FILE_SEPARATOR]
    return config


_KeyPath = tuple[Any, ...]


def _follow_reference(keys: dict[str, Any], reference: str, origin: _KeyPath) -> tuple[Any, _KeyPath]:
    """What an interpolation at `origin` refers to, and its path, as far as that can be followed."""
    dots = len(reference) - len(reference.lstrip("."))  # each goes one level up from the origin
    base = origin[:-dots] if dots else ()
    value: Any = keys
    path: _KeyPath = ()
    for part in (*base, *re.findall(r"[^.\[\] ]+", reference)):
        if isinstance(value, list) and str(part).isdecimal() and int(part) < len(value):
            part = int(part)
        elif not isinstance(value, dict) or part not in value:
            break
        value = value[part]
        path = (*path, part)
    return (value, path) if path else (None, (None,))


def check_expansion(keys: dict[str, Any]) -> None:
    """Refuse interpolations that refer to each other so often that they could not be written out."""
    sizes: dict[_KeyPath, int] = {}

    def size(value: object, path: _KeyPath, depth: int) -> int:
        """The number of items in a value once its interpolations are expanded."""
        if path in sizes:
            return sizes[path]
        if depth > 4 * limits.MAX_DEPTH:
            raise limits.too_big_error("The configuration")
        sizes[path] = 1  # a cycle is OmegaConf's to report
        if isinstance(value, dict | list):
            items = value.items() if isinstance(value, dict) else enumerate(value)
            sizes[path] += sum(size(item, (*path, key), depth + 1) for key, item in items)
        elif isinstance(value, str):
            targets = [_follow_reference(keys, reference, path) for reference in _REFERENCE.findall(value)]
            sizes[path] += len(value) // 100 + sum(size(*target, depth + 1) for target in targets)
        if sizes[path] > 2 * limits.MAX_ITEMS:
            raise limits.too_big_error("The configuration")
        return sizes[path]

    size(keys, (), 0)
