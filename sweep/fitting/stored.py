"""Whether a stored fit is the one that is asked for."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from sweep.store.identity import Different, compare
from sweep.store.reading import Store

from . import result
from .forecast import fitted
from .problem import Data, Problem


def _same(old: Any, new: Any) -> bool:
    old, new = np.asarray(old), np.asarray(new)
    return np.array_equal(old, new, equal_nan=True) if new.dtype.kind == "f" else old.tolist() == new.tolist()


def check_stored(problem: Problem, data: Data, store: Store, attrs: Mapping[str, Any]) -> str:
    """Refuse another fit. If the model's code cannot be compared, its predictions are, and this says so."""
    doubt = compare(store, attrs)
    store.to_fill()
    if doubt is None:
        return ""
    request, stored = problem.request, store.dataset()
    expected = {
        name: each[1] if isinstance(each, tuple) else each
        for name, each in result.coords(request, problem.free).items()
    }
    expected.pop("date", None)
    if not all(
        name in stored and _same(stored[name], x) for name, x in (expected | {"observed": data.observed}).items()
    ):
        raise Different(store, ["the data changed"])
    counts = request.counts
    draws = counts["chains"] * counts["draws"] if request.method == "mcmc" else counts["bootstrap"]
    if stored.sizes.get("draw", 0) != draws or not {"estimate", "fitted"} <= set(stored):
        raise Different(store, ["some of its draws or variables have been cut out"])
    # Bounds that start at the stored estimate put it at z = 0.
    z, there = np.zeros(len(problem.free)), data._replace(bounds=data.bounds._replace(start=stored["estimate"].values))
    was, now = stored["fitted"].values, fitted(problem, z, there)
    agrees = np.allclose(was[data.used], now[data.used], rtol=1e-5, atol=1e-9, equal_nan=True)
    if request.method == "mle" and request.likelihood == "model":
        agrees &= math.isclose(-problem.loss(z, there), stored["log_likelihood"].item(), rel_tol=1e-6)
    if not agrees:
        raise Different(store, ["the model no longer gives the stored fitted values, so it has changed"])
    return (
        f"Its request and data match, but the model's code cannot be compared with the store's, as {doubt.why}. In its "
        "place, the fitted values were computed again, and agree. If you have edited the model, use overwrite=true."
    )
