"""The values that are compared for a partition, from the kernel and from the reference implementation."""

import jax
import jax.numpy as jnp
import numpy as np

from sweep.kernels.model import State
from sweep.kernels.runtime.observers.interface import Moment
from sweep.kernels.runtime.observers.partition import Partition
from sweep.kernels.runtime.system import FaultCollector, System
from sweep.reference import partition
from sweep.reference.rounding import float_info
from sweep.reference.run import ReferenceRun

from .growth import Comparison

PARTITION_STEPS = 16  # a longer partition is checked over this many steps, since every scenario takes every step
_ULPS = 64


def rates_comparison(observer: Partition, system: System, state: State, results: State) -> Comparison:
    """Return the values that test each species' growth rate in the unaltered run and in up to three scenarios.

    The scenarios are the first, the second and the last, which is shuffled if there are several quantities.
    """
    last = len(results["rates"]) - 1
    scenarios = sorted({0, min(1, last), last})
    now = Moment(system, jax.tree.map(jnp.asarray, state), 0, FaultCollector())
    start = jax.device_get(observer.invasion.at_zero_density(now))
    density = float(results["density"])
    labels = ["invasion in some scenarios"]
    labels += [f"the growth of {' + '.join(stages)} in some scenarios" for stages in observer.residents]

    def reference_values(run: ReferenceRun) -> State:
        rates = np.array(partition.partition_rates(observer, run, start.residents, start.direction, density, scenarios))
        perturbed = run.rounding.perturb(rates, _ULPS * float(float_info().eps) * (1 + abs(rates)))
        return dict(zip(labels, perturbed, strict=True))

    kernel = [np.array([results["value"], *results["rates"][scenarios]])]
    kernel += [rates[[-1, *scenarios]] for rates in results.get("resident_rates", ())]
    return dict(zip(labels, kernel, strict=True)), reference_values
