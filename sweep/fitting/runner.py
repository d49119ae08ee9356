"""The path of a fit: read the request, build its likelihood, apply its method, and store the result."""

import json
import warnings
from collections.abc import Mapping
from typing import Any

import jax
import xarray as xr
from threadpoolctl import threadpool_limits

from sweep.engine import cache, placement
from sweep.engine.devices import find_devices, on_the_cpu
from sweep.engine.result_layout import provenance
from sweep.figures import save_figures
from sweep.kernels.errors import SweepWarning
from sweep.kernels.runtime.digests import digest
from sweep.kernels.runtime.tracing.identity import Identity
from sweep.request.options.execution import Storing, read_execution
from sweep.request.options.figures import read_figures
from sweep.store.call_info import CallInfo
from sweep.store.checkpoints import Checkpoint
from sweep.store.comparing import accept_for_reuse, check_same_request, default_stem, hashed_store_path
from sweep.store.reading import Store
from sweep.store.writing import create_store, existing_store

from .likelihoods import LIKELIHOODS
from .methods import METHODS
from .reading import read_fit
from .request import FitContext, FitRequest
from .result import build_result
from .stored import check_stored


def fit_request(keys: Mapping[str, Any], storing: Storing = Storing.if_asked) -> xr.Dataset:
    """Make the fit that a request asks for, or find it in its store.

    It issues the fit's warnings and verifies it if asked. If the request or `storing` calls for a store, a new fit is
    written there, and the figures are saved beside it.
    """
    execution = read_execution({name: value for name, value in keys.items() if name != "fit"})
    if execution.compile_cache:
        cache.enable()
    figures = read_figures(keys.get("figures", True))
    # Only batches of fits, chains or filters go to the device. The rest is too small to gain by it.
    with on_the_cpu():
        request = read_fit(keys)
    kind = LIKELIHOODS[request.likelihood]
    method = METHODS[request.method]
    devices = find_devices(execution.device, execution.devices, placement.for_fit(kind.width(request)))
    if execution.progress:
        devices.announce()
    checkpoint = Checkpoint()
    context = FitContext(request, devices, execution.progress, checkpoint)
    with jax.enable_x64(True), on_the_cpu():
        likelihood = kind.build(context)
        for message in likelihood.warnings:
            warnings.warn(message, SweepWarning, stacklevel=4)
        attrs = _request_attrs(request, likelihood.identity, keys, devices.label, figures)

        def check(store: Store) -> str:
            return check_stored(likelihood, context, store, attrs)

        output = execution.output
        if storing == Storing.apart or (storing == Storing.always and output is None):
            output = hashed_store_path(
                output or default_stem(attrs["name"]), attrs, None if execution.overwrite else check
            )
        store = existing_store(output) if output else None
        if store and execution.overwrite:
            store.units_to_fill()  # refuses, before the work is done, a store that could not be replaced
        is_stored = store is not None and not execution.overwrite
        if store and is_stored:
            accept_for_reuse(store, attrs, check(store), unfinished=False)
            ds = store.dataset().load()
        else:
            if output and likelihood.simulator:
                made_by = digest(
                    [attrs[key] for key in ("request", "fingerprint", "versions", "data_digest", "device")]
                )
                checkpoint.use_file(output.with_name(f".{output.name}.checkpoint"), made_by)
            # Between batches of simulations, idle BLAS threads would spin on the cores that the workers need.
            with threadpool_limits(1 if likelihood.simulator else None, "blas"):
                ds = build_result(request, likelihood, method.infer(likelihood, context), attrs)
        CallInfo(verified=likelihood.verify(ds) if execution.verify else "").add_to(ds)
        if output and not is_stored:
            # Another command may have created the store first.
            check_same_request(create_store(output, ds, execution.overwrite), attrs)
            checkpoint.discard()
    if ds.attrs["problems"]:
        warnings.warn(ds.attrs["problems"], SweepWarning, stacklevel=4)
    if output:
        drawn = [] if figures is None else save_figures(ds, output, figures or {"fit": {}})
        CallInfo(source=output, figures=drawn).add_to(ds)
    return ds


def _request_attrs(
    request: FitRequest, identity: Identity, keys: Mapping[str, Any], device: str, figures: Mapping[str, Any] | None
) -> dict[str, Any]:
    """The attributes that are known before fitting, by which a stored fit is recognised."""
    counts = request.counts
    time_grid = counts.series.time_grid
    timing = f"each observed after {counts.step_offset} step(s)"
    if "time" in request.resolved["fit"]:
        timing = (
            f"a model step is {time_grid.describe_steps()} in the data's time, counted from "
            f"{time_grid.format_time(-counts.step_offset)}"
        )
        if time_grid.shift:
            timing += f"; times were moved to it by up to {time_grid.shift:.3g} of a step"
    hyperparameters = [name for pool in request.pools for name in pool.hyperparameters]
    return {
        **provenance(request.resolved, str(keys.get("name") or "fit"), device, str(identity)),
        "data_digest": counts.data_digest(request.model),
        "description": str(keys.get("description") or ""),
        "figures": json.dumps(figures or {"fit": {}}),
        "method": request.method,
        "level": request.level,
        "timing": timing,
        "largest_shift": time_grid.shift,
        "rows_not_picked": counts.series.rows_excluded,
        **({"pool_params": json.dumps(hyperparameters)} if hyperparameters else {}),
    }
