"""Results held in memory."""

import math
import threading

import numpy as np
import xarray as xr

from .checkpoints import Checkpoint
from .descriptions import without_empty_attrs
from .format import StoreLayout
from .run_warnings import RunWarnings
from .variables import Column, count_runs, result_attrs


class MemoryWriter:
    """A stand-in for `Writer` that collects a sweep's results in NumPy arrays, for when no output is given."""

    def __init__(self, layout: StoreLayout, template: xr.Dataset) -> None:
        self.layout = layout
        self.template = template
        self._warnings = RunWarnings()
        self._lock = threading.Lock()
        self.arrays = {
            name: np.empty((*layout.chunking.shape, *column.values.shape[1:]), column.values.dtype)
            for name, column in layout.columns.items()
        }

    def stored_part(self, part: int) -> None:
        """Return None, since no part has earlier results to build on."""
        return None

    def checkpoint(self, part: int) -> Checkpoint:
        """Return a checkpoint that keeps nothing, since results in memory do not outlive a kill."""
        return Checkpoint()

    def write(self, part: int, columns: dict[str, Column]) -> None:
        """Copy one part's results into the arrays. Each column has the part's units along its first axis."""
        units = self.layout.chunking.flat_range(part)
        for name, column in columns.items():
            by_unit = self.arrays[name].reshape(math.prod(self.layout.chunking.shape), *column.values.shape[1:])
            by_unit[units.start : units.stop] = column.values

    def record_warnings(self, found: RunWarnings) -> None:
        """Add to the result's record of what its runs warned of."""
        with self._lock:
            self._warnings |= found

    def dataset(self) -> xr.Dataset:
        """Return the results as a dataset, once every part has been written."""
        attrs = result_attrs(self.layout.columns)
        # As in a store, each variable has an encoding, by which `was_replaced` tells it from one computed from it.
        variables = {
            name: ((*self.layout.dims, *column.dims), self.arrays[name], attrs[name], {"source": "memory"})
            for name, column in self.layout.columns.items()
        }
        ds = without_empty_attrs(self.template).assign(variables)
        return ds.assign_attrs(self._warnings.attrs, runs=count_runs(ds), missing_runs=0)
