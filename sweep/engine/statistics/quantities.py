"""The quantity that `of` names in `replicates` and `threshold`: a value of each run, to be averaged over runs."""

from dataclasses import dataclass

import numpy as np

from sweep.kernels.errors import unknown
from sweep.kernels.runtime.statuses import Status
from sweep.store.variables import Column, event_names

from .subtotals import Statistic, Subtotals


@dataclass(frozen=True)
class Quantity:
    """A result whose mean over runs is wanted: a number, or an indicator whose mean is a proportion."""

    column: str
    codes: tuple[int, ...] = ()  # for a proportion, the column's values whose runs are counted
    upper_bound: float | None = None  # if known; the lower bound is then 0
    position: int | None = None  # its index, if it is one of the column's values, as a part of an invasion rate is

    @property
    def is_proportion(self) -> bool:
        return bool(self.codes)

    def select(self, values: np.ndarray) -> np.ndarray:
        """Select this quantity's columns from an array with the axes (row, value of the variable)."""
        return values if self.position is None else values[:, [self.position]]

    def size(self, columns: dict[str, Column]) -> int:
        """Return how many values of this quantity a run has."""
        return len(self.codes) or (columns[self.column].values.size if self.position is None else 1)

    def subtotals(self, subtotals: Subtotals) -> tuple[np.ndarray, np.ndarray]:
        """Return each bundle's sum, and its sum of squares about its own mean, with the axes (bundle, value)."""
        if not self.is_proportion:
            return self.select(subtotals[Statistic.SUM, self.column]), self.select(
                subtotals[Statistic.SQUARES, self.column]
            )
        runs = subtotals[Statistic.LABELS, "status"][:, [Status.ok]]
        hits = subtotals[Statistic.LABELS, self.column][:, [int(code) for code in self.codes]].astype(float)
        return hits, hits * (runs - hits) / np.maximum(runs, 1)


def _labelled_element(key: str, name: str, columns: dict[str, Column], labels: dict[str, list[str]]) -> Quantity | None:
    """Look up a name with a label, such as invasion_mechanism[E ~ C], ignoring spaces. None for any other name."""
    variable, _, label = name.removesuffix("]").partition("[")
    dims = columns[variable].dims if variable in columns and label else ()
    if len(dims) != 1 or dims[0] not in labels:
        return None
    for position, known in enumerate(labels[dims[0]]):
        if known.replace(" ", "") == label.replace(" ", ""):
            return Quantity(variable, position=position)
    raise unknown(f"label of {variable} in {key}:", label, labels[dims[0]])


def quantity(
    key: str, name: str, columns: dict[str, Column], labels: dict[str, list[str]], horizon: float, happens: bool = False
) -> Quantity:
    """Look up the quantity that `name` stands for, as the value of the request's `key`.

    An event stands for its time, which is at most `horizon`, or with `happens` for whether it occurs in the run.
    `labels` are those of any dimensions along which one value may be named.
    """
    if picked := _labelled_element(key, name, columns, labels):
        return picked
    known = {}
    for variable, column in columns.items():
        if variable == "status":
            continue
        if column.labels:
            known[variable] = known[f"{variable}_share"] = Quantity(variable, tuple(range(len(column.labels))), 1)
            for code, label in enumerate(column.labels):
                with_underscores = "_".join(label.split())
                known[f"{variable}.{label}"] = known[f"{variable}.{with_underscores}"] = Quantity(variable, (code,), 1)
        elif column.values.dtype == bool:
            known[variable] = known[f"{variable}_share"] = Quantity(variable, (True,), 1)
        else:
            known[variable] = Quantity(variable, upper_bound=horizon if variable in event_names(columns) else None)
            known.setdefault(f"{variable}_mean", known[variable])
    for variable in event_names(columns) if happens else ():
        known[variable] = Quantity(f"{variable}_censored", (False,), 1)
    if name not in known:
        raise unknown(f"result in {key}:", name, [option for option in known if option in columns or "." in option])
    return known[name]
