"""What is compared for `growth`. Each function gives the kernel's values and the plain path's."""

from collections.abc import Callable

import numpy as np

from sweep.kernels.model import State
from sweep.kernels.runtime.observers.growth import SteadyGrowth, VaryingGrowth
from sweep.kernels.runtime.observers.growth.varying import GrowthMemory
from sweep.reference import growth
from sweep.reference.rounding import limits
from sweep.reference.run import PlainRun

_MOST_CLASSES = 16  # for which the plain path builds the whole matrix
_ULPS = 1000

Comparison = tuple[State, Callable[[PlainRun], State]]


def _error() -> float:
    return _ULPS * float(limits().eps)


def of_steady_growth(observer: SteadyGrowth, state: State, results: State) -> Comparison:
    stable = results["stable"]
    with np.errstate(over="ignore"):  # the reference implementation then gives up
        factor = np.exp(results["rate"])
    kernel = {"stable structure after a step": factor * stable}
    if observer.classes <= _MOST_CLASSES:
        kernel["reproductive values before a step"] = factor * results["reproductive_value"]
        kernel["largest eigenvalue"] = factor

    def plainly(run: PlainRun) -> State:
        def times(vector: np.ndarray) -> np.ndarray:
            return growth.project(run, state, observer.names, results["density"] * stable, vector, 1)[1]

        found = {"stable structure after a step": times(stable)}
        if observer.classes <= _MOST_CLASSES:
            matrix = np.stack([times(row) for row in np.eye(observer.classes)], 1).astype(float)
            found["reproductive values before a step"] = results["reproductive_value"] @ matrix
            found["largest eigenvalue"] = np.linalg.eigvals(matrix).real.max()
        return {name: run.rounding.blur(np.array(values), _error() * factor) for name, values in found.items()}

    return kernel, plainly


def of_a_step(observer: VaryingGrowth, state: State, old: GrowthMemory, new: GrowthMemory, t: int) -> Comparison:
    def plainly(run: PlainRun) -> State:
        numbers = old.rarity.density * old.structure
        residents, grown = growth.project(run, state | old.residents, observer.names, numbers, old.structure, t)
        factor = abs(grown).sum()
        total = old.total[0] + (np.log(factor) if factor and t > observer.since else 0)
        return {
            "residents": residents,
            "structure": run.rounding.blur(grown / factor, _error() / 64) if factor else new.structure,
            "log growth so far": run.rounding.blur(np.array(total), _error() / 64 * (1 + abs(total))),
        }

    return {"residents": new.residents, "structure": new.structure, "log growth so far": new.total[0]}, plainly
