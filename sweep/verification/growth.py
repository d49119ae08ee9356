"""The values that are compared for the observer `growth`, from the kernel and from the reference implementation.

A `Comparison` is a pair: the kernel's values by name, and a function that computes the same from a reference run.
"""

from collections.abc import Callable

import numpy as np

from sweep.kernels.model import State
from sweep.kernels.runtime.observers.growth import SteadyGrowth, VaryingGrowth
from sweep.kernels.runtime.observers.growth.varying import GrowthMemory
from sweep.reference import growth
from sweep.reference.rounding import float_info
from sweep.reference.run import ReferenceRun

_MAX_CLASSES = 16  # up to which the reference implementation builds the whole projection matrix
_ULPS = 1000

Comparison = tuple[State, Callable[[ReferenceRun], State]]


def _relative_error() -> float:
    """The relative error that a rounding trial adds to a projection."""
    return _ULPS * float(float_info().eps)


def steady_comparison(observer: SteadyGrowth, state: State, results: State) -> Comparison:
    """Return the values that test a constant environment's growth rate and eigenvectors against one projection."""
    stable = results["stable"]
    with np.errstate(over="ignore"):  # the reference implementation then gives up
        factor = np.exp(results["rate"])
    kernel = {"stable structure after a step": factor * stable}
    if observer.classes <= _MAX_CLASSES:
        kernel["reproductive values before a step"] = factor * results["reproductive_value"]
        kernel["largest eigenvalue"] = factor

    def reference_values(run: ReferenceRun) -> State:
        def project(vector: np.ndarray) -> np.ndarray:
            return growth.project(run, state, observer.names, results["density"] * stable, vector, 1)[1]

        expected = {"stable structure after a step": project(stable)}
        if observer.classes <= _MAX_CLASSES:
            matrix = np.stack([project(row) for row in np.eye(observer.classes)], 1).astype(float)
            expected["reproductive values before a step"] = results["reproductive_value"] @ matrix
            expected["largest eigenvalue"] = np.linalg.eigvals(matrix).real.max()
        return {
            name: run.rounding.perturb(np.array(values), _relative_error() * factor)
            for name, values in expected.items()
        }

    return kernel, reference_values


def step_comparison(observer: VaryingGrowth, state: State, old: GrowthMemory, new: GrowthMemory, t: int) -> Comparison:
    """Return the values that test step t in a varying environment, given the observer's memory before and after it."""

    def reference_values(run: ReferenceRun) -> State:
        numbers = old.low_density.density * old.structure
        residents, grown = growth.project(run, state | old.residents, observer.names, numbers, old.structure, t)
        factor = abs(grown).sum()
        total = old.total[0] + (np.log(factor) if factor and t > observer.since else 0)
        return {
            "residents": residents,
            "structure": run.rounding.perturb(grown / factor, _relative_error() / 64) if factor else new.structure,
            "log growth so far": run.rounding.perturb(np.array(total), _relative_error() / 64 * (1 + abs(total))),
        }

    return {"residents": new.residents, "structure": new.structure, "log growth so far": new.total[0]}, reference_values
