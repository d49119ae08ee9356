"""What `of` names, in `replicates` and in `threshold`: something of each run, whose mean over runs is wanted."""

from dataclasses import dataclass

import numpy as np

from sweep.kernels.errors import unknown
from sweep.kernels.runtime.statuses import Status
from sweep.store.variables import Column, event_names

from .subtotals import Kind, Subtotals


@dataclass(frozen=True)
class Quantity:
    column: str
    codes: tuple[int, ...] = ()  # if it is a share, of the runs with each of these values
    span: float | None = None  # it lies from 0 to this, if that is known
    position: int | None = None  # if it is one of the column's values, as a part of an invasion rate is

    @property
    def is_share(self) -> bool:
        return bool(self.codes)

    def among(self, values: np.ndarray) -> np.ndarray:
        """From something of each of the column's values, along the last axis, that of this quantity's."""
        return values if self.position is None else values[:, [self.position]]

    def size(self, columns: dict[str, Column]) -> int:
        """How many values a run has of it."""
        return len(self.codes) or (columns[self.column].values.size if self.position is None else 1)

    def subtotals(self, found: Subtotals) -> tuple[np.ndarray, np.ndarray]:
        """Each bundle's sum, and its squares about its own mean, with the axes (bundle, value)."""
        if not self.is_share:
            return self.among(found[Kind.SUM, self.column]), self.among(found[Kind.SQUARES, self.column])
        runs = found[Kind.LABELS, "status"][:, [Status.ok]]
        hits = found[Kind.LABELS, self.column][:, [int(code) for code in self.codes]].astype(float)
        return hits, hits * (runs - hits) / np.maximum(runs, 1)


def _one_by_label(key: str, name: str, columns: dict[str, Column], labels: dict[str, list[str]]) -> Quantity | None:
    """The value that a name such as invasion_mechanism[E ~ C] picks. Spaces do not matter."""
    own, _, label = name.removesuffix("]").partition("[")
    dims = columns[own].dims if own in columns and label else ()
    if len(dims) != 1 or dims[0] not in labels:
        return None
    for position, known in enumerate(labels[dims[0]]):
        if known.replace(" ", "") == label.replace(" ", ""):
            return Quantity(own, position=position)
    raise unknown(f"label of {own} in {key}:", label, labels[dims[0]])


def quantity(
    key: str, name: str, columns: dict[str, Column], labels: dict[str, list[str]], horizon: float, happens: bool = False
) -> Quantity:
    """An event stands for its time or, with `happens`, for whether it comes by the `horizon`.

    `labels` are those of any dimensions along which one value may be named.
    """
    if picked := _one_by_label(key, name, columns, labels):
        return picked
    known = {}
    for own, column in columns.items():
        if own == "status":
            continue
        if column.labels:
            known[own] = known[f"{own}_share"] = Quantity(own, tuple(range(len(column.labels))), 1)
            for code, label in enumerate(column.labels):
                known[f"{own}.{label}"] = known[f"{own}.{'_'.join(label.split())}"] = Quantity(own, (code,), 1)
        elif column.values.dtype == bool:
            known[own] = known[f"{own}_share"] = Quantity(own, (True,), 1)
        else:
            known[own] = Quantity(own, span=horizon if own in event_names(columns) else None)
            known.setdefault(f"{own}_mean", known[own])
    for own in event_names(columns) if happens else ():
        known[own] = Quantity(f"{own}_censored", (False,), 1)
    if name not in known:
        raise unknown(f"result in {key}:", name, [option for option in known if option in columns or "." in option])
    return known[name]
