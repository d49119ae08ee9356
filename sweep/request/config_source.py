"""How Hydra reads a user's folder: by our reader, and with axes that replace those which they inherit.

Hydra cannot merge a list into a mapping, and would merge two kinds of axis into one. So each axis of a user's file gets
a key of its own, which no merge touches, and `fold_axes` lays them on each other afterwards.
"""

import re
from pathlib import Path
from typing import Any

from hydra._internal.core_plugins.file_config_source import FileConfigSource
from hydra._internal.sources_registry import SourcesRegistry
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.plugins.config_source import ConfigLoadError, ConfigResult
from omegaconf import DictConfig, ListConfig, OmegaConf

from sweep import limits

from .grid import FORMS
from .overlay import replace_axis
from .yaml_files import read_yaml

_MARK = " in "


def _marked(axes: Any, file: str) -> Any:
    return (
        {f"{name}{_MARK}{file.encode().hex()}": axis for name, axis in axes.items()} if isinstance(axes, dict) else axes
    )


class UsersFolder(FileConfigSource):
    @staticmethod
    def scheme() -> str:
        return "ecosweep"

    def load_config(self, config_path: str) -> ConfigResult:
        name = self._normalize_file_name(config_path)
        file = Path(self.path, name)
        group = name.partition("/")[0]
        if not file.is_file():
            raise ConfigLoadError(f"Config not found : {file}")
        keys, package = read_yaml(file, "cluster" if group == "cluster" else "")
        package = package or ("_global_" if group == "experiment" else None)
        if package == "_global_" and "grid" in keys:
            keys["grid"] = _marked(keys["grid"], name)
        if package == "_global_" and isinstance(sample := keys.get("sample"), dict):
            if "ranges" in sample:
                sample["ranges"] = _marked(sample["ranges"], name)
            if "table" in sample:  # it replaces a drawn design
                keys["sample"] = dict.fromkeys(("method", "n", "ranges", "seed")) | sample
        source = f"{self.scheme()}://{self.path}"
        return ConfigResult(self.provider, source, OmegaConf.create(keys), {"package": package})


SourcesRegistry.instance().register(UsersFolder)


def quoted(text: str) -> str:
    """Text as a value in an override."""
    return QuotedString(re.sub(r"(\\*)\$\{", r"\1\1\\${", text), Quote.single).with_quotes()


def search_override(folder: Any) -> str:
    return f"hydra.searchpath=[{quoted(f'{UsersFolder.scheme()}://{Path(folder).resolve()}')}]"


def _resolved(node: Any) -> Any:
    return OmegaConf.to_container(node, resolve=True) if isinstance(node, DictConfig | ListConfig) else node


def _forms(axis: Any) -> set[str] | None:
    return {form for form in FORMS if form in axis and axis[form] is not None} if isinstance(axis, DictConfig) else None


def fold_axes(plain: dict[str, Any]) -> Any:
    """A config from composed keys. Mappings for one kind of axis merge; other axes replace, as overrides do."""
    layers = {}
    if isinstance(sample := plain.get("sample"), dict) and isinstance(sample.get("ranges"), dict):
        sample["ranges"] = {key.partition(_MARK)[0]: each for key, each in sample["ranges"].items()}
    if isinstance(plain.get("grid"), dict):
        layers = plain["grid"]
        plain["grid"] = {}
    check_expansion({**plain, "grid": {key.partition(_MARK)[0]: each for key, each in layers.items()}, _MARK: layers})
    config = OmegaConf.create(plain)
    for key, axis in layers.items():
        name = key.partition(_MARK)[0]
        if name not in config.grid:
            config.grid[name] = axis
            continue
        config.grid[_MARK] = axis
        old = config.grid[name]
        new = config.grid[_MARK]
        if (was := _forms(old)) is not None and (now := _forms(new)) is not None and now <= was:
            config.merge_with({"grid": {name: axis if isinstance(axis, dict) else _resolved(new)}})
        else:
            config.grid[name] = replace_axis(name, _resolved(old), _resolved(new))
        del config.grid[_MARK]
    return config


def check_expansion(keys: dict[str, Any]) -> None:
    """Refuse interpolations that refer to each other so often that they could not be written out."""
    sizes: dict[tuple[Any, ...], int] = {}

    def target(reference: str, origin: tuple[Any, ...]) -> tuple[Any, tuple[Any, ...]]:
        """As far as the reference can be followed."""
        dots = len(reference) - len(reference.lstrip("."))
        value: Any = keys
        path: tuple[Any, ...] = ()
        for part in (*(origin[:-dots] if dots else ()), *re.findall(r"[^.\[\] ]+", reference)):
            part = int(part) if isinstance(value, list) and str(part).isdecimal() else part
            if not isinstance(value, dict | list) or part not in (
                value if isinstance(value, dict) else range(len(value))
            ):
                break
            value = value[part]
            path = (*path, part)
        return (value, path) if path else (None, (None,))

    def size(value: Any, path: tuple[Any, ...], depth: int) -> int:
        if path not in sizes:
            sizes[path] = 1  # a circle is OmegaConf's to report
            if depth > 4 * limits.MOST_DEPTH:
                raise limits.too_big("The configuration")
            if isinstance(value, dict | list):
                items = value.items() if isinstance(value, dict) else enumerate(value)
                sizes[path] += sum(size(each, (*path, key), depth + 1) for key, each in items)
            elif isinstance(value, str):
                references = re.findall(r"\$\{(?:oc\.[\w.]+:\s*)?([^${}:,]+)", value)
                sizes[path] += len(value) // 100 + sum(size(*target(each, path), depth + 1) for each in references)
            if sizes[path] > 2 * limits.MOST_ITEMS:
                raise limits.too_big("The configuration")
        return sizes[path]

    size(keys, (), 0)
