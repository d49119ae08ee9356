"""Summaries over replicates. Failed runs are counted, and left out of every other figure."""

from dataclasses import replace
from typing import Any

import numpy as np

from sweep.kernels.runtime.faults import Status
from sweep.store.variables import STATUSES, Column


def mean_and_sem(values: np.ndarray, used: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Along axis 1, in float64, a slab at a time so that no copy of the whole is made."""
    count, squares = used.sum(1), 0.0
    slab = max(1, 2**20 * values.shape[1] // values.size)
    with np.errstate(invalid="ignore", divide="ignore"):
        mean = values.sum(1, np.float64, where=used) / count
        for start in range(0, values.shape[1], slab):
            part = np.s_[:, start : start + slab]
            squares += np.square(values[part] - mean[:, None]).sum(1, where=used[part])
        return mean, np.where(count > 1, np.sqrt(squares / (count - 1) / count), np.nan)


def _quantiles(values: np.ndarray, ok: np.ndarray, levels: list[float]) -> np.ndarray:
    with np.errstate(invalid="ignore"):
        result = np.moveaxis(np.quantile(values, levels, axis=1), 0, -1)
        for cell in np.flatnonzero(ok.any(1) & ~ok.all(1)):
            result[cell] = np.moveaxis(np.quantile(values[cell, ok[cell]], levels, axis=0), 0, -1)
    result[~ok.any(1)] = np.nan
    return result


def summarise(columns: dict[str, Column], replicates: int, levels: list[float]) -> dict[str, Column]:
    status = columns["status"].values.reshape(-1, replicates)
    ok = status == Status.ok
    counts = np.stack([(status == code).sum(1) for code in range(len(STATUSES))], -1)
    summary = {
        "status": replace(columns["status"], values=status.max(1), long_name="worst status of the replicates"),
        "status_count": Column(counts, "replicates with each status", dims=("status_label",)),
    }
    for name, column in columns.items():
        if name == "status":
            continue
        values = column.values.reshape(-1, replicates, *column.values.shape[1:])
        used = ok.reshape(ok.shape + (1,) * len(column.dims))
        if column.labels:
            shares = [mean_and_sem(values == code, used)[0] for code in range(len(column.labels))]
            summary[f"{name}_share"] = Column(
                np.stack(shares, -1), f"share: {column.long_name}", "", (f"{name}_label",)
            )
        elif values.dtype == bool:
            summary[f"{name}_share"] = Column(mean_and_sem(values, used)[0], f"share: {column.long_name}")
        else:
            mean, sem = mean_and_sem(values, used)
            summary[f"{name}_mean"] = replace(column, values=mean, long_name=f"{column.long_name}, mean")
            summary[f"{name}_sem"] = replace(column, values=sem, long_name=f"{column.long_name}, standard error")
            if levels:
                quantiles = _quantiles(values, ok, levels)
                summary[f"{name}_quantile"] = replace(column, values=quantiles, dims=(*column.dims, "quantile"))
    return summary


def summary_coords(columns: dict[str, Column], levels: list[float]) -> dict[str, Any]:
    coords: dict[str, Any] = {f"{name}_label": np.array(c.labels, object) for name, c in columns.items() if c.labels}
    return {**coords, "quantile": np.array(levels)} if levels else coords
