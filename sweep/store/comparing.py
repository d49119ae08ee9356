"""Checking that a store holds the result of a request, for sweeps and fits alike, and choosing stores' names."""

import json
import re
import warnings
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import numpy as np

from sweep.kernels.errors import SweepError, SweepWarning
from sweep.kernels.runtime.digests import digest
from sweep.kernels.runtime.tracing.identity import Identity
from sweep.packing import MIN_PACKED_LENGTH, pack

from .format import Environment, environments
from .old_releases import OutdatedStore, with_former_defaults
from .reading import Store, finish_swap, read_metadata
from .writing import record_environment

# Another version of one of these libraries may trace the same model differently.
_AFFECTS_TRACING = ("ecosweep", "jax", "jaxlib", "numpy", "scipy")
_AFFECTS_ROUNDING = (*_AFFECTS_TRACING, "device")  # a change in one of these may change the rounding
_ORDERED_KEYS = ("grid", "cases", "ranges", "free", "columns", "within")  # mappings whose order matters


class StoreLike(Protocol):
    """A `Store`, or any object that has a result's attributes and a name to show in messages."""

    attrs: Any
    given_path: Any  # the path as the user gave it, for messages


class StoreMismatch(SweepError):
    """The error for a store that holds the result of another request or model. `differences` lists what differs."""

    def __init__(self, store: StoreLike, differences: list[str]) -> None:
        self.differences = differences
        message = (
            f"{store.given_path} holds a different request: {'; '.join(differences[:6])}. Choose another output, or "
            "add overwrite=true to replace it."
        )
        differ_only_in_size = all(
            difference.startswith(("replicates", "grid.", "sample.")) and not difference.startswith("sample.truncated")
            for difference in differences
        )
        if "runs" in store.attrs and differ_only_in_size:
            message += " To add replicates or values to it, give extend=true."
        if "runs" in store.attrs and all(difference.startswith("observe ") for difference in differences):
            message += (
                " To observe more of the same runs and leave the store as it is, use `replay`: "
                "sweep.replay(store, model, observe=[...]), or the command of that name."
            )
        super().__init__(message)


class UnverifiedModel(NamedTuple):
    """The outcome of a comparison in which fingerprints could not show whether a model is the one in a store.

    `why` gives the reason, in words. `exact` says whether the same model should still reproduce the stored results bit
    for bit.
    """

    why: str
    exact: bool


def _describe_differences(old: object, new: object, key: str) -> Iterator[str]:
    """Yield a phrase for each difference between two requests, recursively. `key` is the dotted path so far."""
    if isinstance(old, dict) and isinstance(new, dict):
        for name in {**old, **new}:
            yield from _describe_differences(old.get(name), new.get(name), f"{key}.{name}".lstrip("."))
        if old == new and list(old) != list(new) and key.endswith(_ORDERED_KEYS):
            yield f"the order of {key} was {list(old)} and is now {list(new)}"
    elif old != new:
        was, now = (text if len(text) < 60 else text[:57] + "..." for text in (json.dumps(old), json.dumps(new)))
        yield f"{key} was {was} and is now {now}"


def _version_changes(
    earlier: Environment, current: Environment, names: tuple[str, ...] = _AFFECTS_TRACING
) -> list[str]:
    """Return a phrase for each library or device among `names` that differs between two environments."""

    def version(environment: Environment, name: str) -> str:
        return environment.get(name, current[name]).partition(",")[0]  # a device, without its count

    pairs = {name: (version(earlier, name), version(current, name)) for name in names}
    return [f"{name} was {old} and is now {new}" for name, (old, new) in pairs.items() if old != new]


def _comparable_environments(earlier: list[Environment], current: Environment) -> list[Environment]:
    """Return the earlier environments that would give a model the same fingerprint as the current one does."""
    return [
        environment
        for environment in earlier
        if Identity.parse(environment["fingerprint"]) and not _version_changes(environment, current)
    ]


def _has_same_fingerprint(earlier: list[Environment], current: Environment) -> bool:
    """Return whether any earlier environment recorded the current model's fingerprint."""
    return any(environment["fingerprint"] == current["fingerprint"] for environment in earlier)


def _pack_if_long(values: object) -> object:
    """Pack a long list of numbers as base64, and return anything else unchanged."""
    return pack(np.array(values)) if isinstance(values, list) and len(values) >= MIN_PACKED_LENGTH else values


def normalised_request(store: StoreLike) -> dict[str, Any]:
    """Return a store's request in the form in which this release would store it, with long lists packed.

    Releases up to 0.2.0 wrote every list out, however long.
    """
    request = json.loads(store.attrs.get("request", "{}"))
    grid = request.get("grid") or {}
    for name, axis in grid.items():
        if isinstance(axis, dict) and "values" in axis:
            axis["values"] = _pack_if_long(axis["values"])
        elif isinstance(axis, list) and isinstance(packed := _pack_if_long(axis), dict):
            grid[name] = {"values": packed}
    table = (request.get("sample") or {}).get("table", {})
    for name, column in table.items():
        table[name] = _pack_if_long(column)
    return request


def _compare_requests(
    store: StoreLike, attrs: Mapping[str, Any], earlier: list[Environment], current: Environment
) -> None:
    """Raise `StoreMismatch` if the request or the data's digest in `attrs` differs from the store's.

    Differences that an upgrade, an extension or a moved model file can explain are ignored.
    """
    old = normalised_request(store)
    new = json.loads(attrs["request"])
    if _has_same_fingerprint(earlier, current) or not _comparable_environments(earlier, current):
        new["model"] = old["model"]  # the model's file may have moved
    is_a_sweep = "runs" in attrs
    if is_a_sweep and earlier[0]["ecosweep"] != current["ecosweep"]:  # a built-in model may have gained parameters
        new["params"] = {name: value for name, value in new["params"].items() if name in old["params"]}
    new = with_former_defaults(new, old, earlier[0]["ecosweep"])
    new.setdefault("grown_from", old.get("grown_from"))  # so the command that extended a store still matches it
    if differences := list(_describe_differences(old, new, "")):
        raise StoreMismatch(store, differences)
    if store.attrs.get("data_digest", attrs.get("data_digest")) != attrs.get("data_digest"):
        raise StoreMismatch(store, ["the data changed"])


def _compare_models(store: StoreLike, earlier: list[Environment], current: Environment) -> UnverifiedModel | None:
    """Compare the current model's fingerprint with those that a store has recorded.

    Return None if the model is the same, and an `UnverifiedModel` if the fingerprints cannot tell. Raise
    `StoreMismatch` if the model has changed.
    """
    identity = Identity.parse(current["fingerprint"])
    assert identity
    if _has_same_fingerprint(earlier, current):
        if not identity.opaque:
            return None
        rounds_alike = not any(_version_changes(environment, current, _AFFECTS_ROUNDING) for environment in earlier)
        return UnverifiedModel("it calls back into Python, where its code cannot be seen", exact=rounds_alike)

    comparable = _comparable_environments(earlier, current)
    if not comparable:
        why = " and ".join(_version_changes(earlier[-1], current)) or "the store's fingerprint is of an older kind"
        return UnverifiedModel(why, exact=False)
    stored_identity = Identity.parse(comparable[-1]["fingerprint"])
    assert stored_identity
    if stored_identity.code != identity.code:
        raise StoreMismatch(store, ["the model's code has changed"])
    if other_device := _version_changes(comparable[-1], current, ("device",)):
        # A constant that a model computes as it loads may round differently on another device.
        return UnverifiedModel(f"a constant differs, and the {other_device[0]}", exact=False)
    raise StoreMismatch(store, ["the model's code has changed, in a constant or an array that it reads"])


def check_same_request(store: StoreLike, attrs: Mapping[str, Any]) -> UnverifiedModel | None:
    """Raise `StoreMismatch` unless a store has the request and the model that the attributes `attrs` describe.

    Return None if both match, or an `UnverifiedModel` if the request matches and the models cannot be compared.
    """
    if isinstance(store, Store) and not {"request", "versions", "device", "fingerprint"} <= set(store.attrs):
        store.units_to_fill()  # raises an error that says that another tool has changed the store
    earlier = environments(store.attrs)
    (current,) = environments(attrs)
    _compare_requests(store, attrs, earlier, current)
    return _compare_models(store, earlier, current)


def accept_for_reuse(store: Store, attrs: Mapping[str, Any], warning: str, unfinished: bool) -> None:
    """Issue the warnings that go with reusing a store and, if runs are to be added, record the current environment.

    `attrs` are the attributes of the current request. `warning` says what could not be verified, and may be empty. If
    the store is `unfinished`, there is also a warning when new runs may round differently from the stored ones.
    """
    earlier = environments(store.attrs)
    (current,) = environments(attrs)
    sentences = []
    if unfinished:
        rounding_alike = [
            environment for environment in earlier if not _version_changes(environment, current, _AFFECTS_ROUNDING)
        ]
        if not rounding_alike:
            changes = " and ".join(_version_changes(earlier[0], current, _AFFECTS_ROUNDING))
            sentences.append(f"{changes}, so new runs may round differently. The store records both.")
        if not _has_same_fingerprint(rounding_alike, current):
            record_environment(store, attrs)
    if warning:
        sentences.append(warning)
    if sentences:
        warnings.warn(f"{store.given_path}: {' '.join(sentences)}", SweepWarning, stacklevel=2)


def hashed_store_path(stem: Path, attrs: Mapping[str, Any], check: Callable[[Store], object] | None) -> Path:
    """Return the path for a request's store: `stem`, with a hash of the request and model before its suffix.

    An upgrade may change the hash. So if nothing is at that path, the largest store with the same stem for which
    `check` raises no error is returned instead. With no `check`, other stores are not considered. A store that `check`
    rejects as an `OutdatedStore` gets a warning.
    """
    short_hash = digest(attrs["request"], attrs["fingerprint"], attrs.get("data_digest"))[:8]
    path = stem.with_stem(f"{stem.stem}-{short_hash}")
    if path.exists() or check is None or not stem.parent.is_dir():
        return path
    # The pattern also finds the hidden name of a store that a kill left in the middle of an extension.
    pattern = re.compile(rf"{re.escape(stem.stem)}-[0-9a-f]{{8}}{re.escape(stem.suffix)}")
    names = {name for entry in stem.parent.iterdir() for name in pattern.findall(entry.name)}
    run_counts = {}
    for other in map(stem.with_name, sorted(names)):
        if metadata := read_metadata(finish_swap(other)):
            run_counts[other] = metadata["attributes"].get("runs", 0)
    for other in sorted(run_counts, key=lambda other: -run_counts[other]):
        try:
            check(Store(other))
        except OutdatedStore as error:
            warnings.warn(f"{error} This request goes to {path}.", SweepWarning, stacklevel=2)
        except SweepError:
            continue
        else:
            return other
    return path


def default_stem(name: str) -> Path:
    """Return results/NAME.zarr, with an underscore for each character of `name` that is unsafe in a file's name."""
    return Path("results", "".join(letter if letter.isalnum() or letter in "-_" else "_" for letter in name) + ".zarr")
