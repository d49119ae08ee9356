"""Which kind of device `device=auto` gives some work.

The choice depends on the work alone, and not on the machine's cores, so that all shards of a sweep make the same one.
The bounds are estimates from the rates of a CPU and the cost of a launch. They have not been timed on a GPU.
"""

from collections.abc import Mapping
from typing import Any

from .batch_sizes import FILTERS_AT_ONCE
from .devices import Preference
from .plan import Plan

# Bytes that are stepped side by side. A GPU takes some 5 microseconds to launch a step, however few runs are in it,
# and in that time eight cores step about this many.
_MIN_PARALLEL_BYTES = 2**16
# In the units of Plan.work: some seconds of one core. Less is done before CUDA has started and compiled.
_MIN_WORK = 2**33
_ANALYSIS_COST = 1000  # in steps: about the cost of a search for equilibria, or of a partition
_PARTICLE_BYTES = 8  # at least: a variable and a weight

_TOO_NARROW = Preference("cpu", "too little of the work can be done side by side to gain by the GPU")
_TOO_SMALL = Preference("cpu", "the work is too small to gain by the GPU")
_LARGE = Preference("gpu", "the work is large")


def for_sweep(plan: Plan) -> Preference:
    """Choose the kind of device for a sweep: a GPU only if the work is both parallel enough and large enough."""
    kernels = plan.kernels.values()
    runs = plan.request.runs
    if runs * max(kernel.held_bytes * max(kernel.ensemble_size, 1) for kernel in kernels) < _MIN_PARALLEL_BYTES:
        return _TOO_NARROW
    has_analysis = any(kernel.program.has_analyses for kernel in kernels)
    work = plan.work
    if has_analysis:
        work += _ANALYSIS_COST * max(kernel.held_bytes for kernel in kernels)
    return _TOO_SMALL if runs * work < _MIN_WORK else _LARGE


def for_fit(particles: int) -> Preference:
    """Choose the kind of device for a fit whose filters have `particles` over all sites.

    A fit with no particles is only a few optimisers or chains.
    """
    return _TOO_NARROW if particles * FILTERS_AT_ONCE * _PARTICLE_BYTES < _MIN_PARALLEL_BYTES else _LARGE


def for_result(attrs: Mapping[str, Any]) -> Preference:
    """Choose the kind of device that began a result, since another kind would round differently."""
    if attrs.get("device", "cpu").startswith("cpu"):
        return Preference("cpu", "the result was begun on a CPU")
    return Preference("gpu", "the result was begun on a GPU")
