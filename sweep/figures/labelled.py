"""Finding and ordering the results that have a value for each parameter, or for each part of an invasion rate."""

import itertools
import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import xarray as xr

from sweep.kernels.elements import ELEMENT_PATTERN

_RANKING_SAMPLE_SIZE = 2**20  # about how many values are read to rank the parameters


class MatrixLabels(NamedTuple):
    """The name of a matrix parameter, and the labels of its rows and columns."""

    name: str
    rows: list[str]
    columns: list[str]


def is_partition_dim(dim: object) -> bool:
    """Whether a dimension runs over the parts into which an invasion rate is partitioned."""
    return dim == "part" or str(dim).startswith("part_of_")


def explanatory_variables(ds: xr.Dataset) -> list[str]:
    """The names of a result's elasticities or, failing those, of its invasion rates' mechanisms, or else parts.

    At most three are returned, all with the same dimensions, so that one figure can show them. A summary's suffix
    `_mean` is removed.
    """
    dims_by_name = {str(name).removesuffix("_mean"): array.dims for name, array in ds.data_vars.items()}
    names = [name for name, dims in dims_by_name.items() if name.endswith("_elasticity") and "parameter" in dims]
    by_part = [name for name, dims in dims_by_name.items() if any(map(is_partition_dim, dims))]
    for suffix in ("_mechanism", "_part"):
        names = names or [name for name in by_part if name.endswith(suffix)]
    return [name for name in names if dims_by_name[name] == dims_by_name[names[0]]][:3]


def parse_matrix_labels(labels: Iterable[str]) -> MatrixLabels | None:
    """Read labels such as "A[0,1]" as a matrix. Return None unless they are all its elements, row by row."""
    matches = [ELEMENT_PATTERN.fullmatch(str(label)) for label in labels]
    elements = [(match[1], *match[2].split(",")) for match in matches if match]
    if len(elements) != len(matches) or {len(element) for element in elements} != {3}:
        return None
    names, rows, columns = (list(dict.fromkeys(part)) for part in zip(*elements, strict=True))
    is_one_matrix = len(names) == 1 and min(len(rows), len(columns)) > 1
    if not is_one_matrix or elements != list(itertools.product(names, rows, columns)):
        return None
    return MatrixLabels(names[0], rows, columns)


def rank_parameters(array: xr.DataArray) -> np.ndarray:
    """The indices along `parameter`, in decreasing order of the mean absolute value of `array`.

    Replicates are averaged first. A large array is ranked from an evenly spaced subsample.
    """
    others = [dim for dim in array.dims if dim != "parameter"]
    max_per_dim = max((_RANKING_SAMPLE_SIZE / array.sizes["parameter"]) ** (1 / max(len(others), 1)), 1)
    sample = array.isel({dim: slice(None, None, math.ceil(array.sizes[dim] / max_per_dim)) for dim in others}).compute()
    if "replicate" in others:
        sample = sample.fillna(0).mean("replicate")
    magnitudes = abs(sample.fillna(0)).mean([dim for dim in others if dim != "replicate"])
    return np.argsort(-magnitudes.values, kind="stable")
