"""What is compared for a partition: the kernel's values and the reference implementation's."""

import jax
import jax.numpy as jnp
import numpy as np

from sweep.kernels.model import State
from sweep.kernels.runtime.observers.partition import Partition
from sweep.kernels.runtime.observers.reducers import Moment
from sweep.kernels.runtime.system import System, Watch
from sweep.reference import partition
from sweep.reference.rounding import limits
from sweep.reference.run import PlainRun

from .growth import Comparison

PARTITION_STEPS = 16  # a longer one is checked in a short form, since every scenario takes every step
_ULPS = 64


def of_a_partition(observer: Partition, system: System, state: State, results: State) -> Comparison:
    """Each species' rate in the run as it came, and in three scenarios: the first, the second and a shuffled one."""
    last = len(results["rates"]) - 1
    scenarios = sorted({0, min(1, last), last})
    now = Moment(system, jax.tree.map(jnp.asarray, state), 0, Watch())
    start = jax.device_get(observer.invasion.at_zero_density(now))
    density = float(results["density"])
    labels = ["invasion in some scenarios"]
    labels += [f"the growth of {' + '.join(stages)} in some scenarios" for stages in observer.residents]

    def plainly(run: PlainRun) -> State:
        rates = np.array(partition.partition_rates(observer, run, start.residents, start.direction, density, scenarios))
        blurred = run.rounding.blur(rates, _ULPS * float(limits().eps) * (1 + abs(rates)))
        return dict(zip(labels, blurred, strict=True))

    kernel = [np.array([results["value"], *results["rates"][scenarios]])]
    kernel += [rates[[-1, *scenarios]] for rates in results.get("resident_rates", ())]
    return dict(zip(labels, kernel, strict=True)), plainly
