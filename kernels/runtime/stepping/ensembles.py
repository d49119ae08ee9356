"""Observers that simulate many copies of the model for each run, as the particle filter does.

The copies step together as a tile of their own, so such an observer is given the whole program and not one run's state.
"""

from abc import ABC, abstractmethod

import jax
import jax.numpy as jnp

from sweep.kernels.draws.threefry import Key
from sweep.kernels.model import State
from sweep.kernels.runtime.observers.interface import DeviceObserver
from sweep.kernels.runtime.statuses import Status, status_of

from .program import Program
from .tile import Inputs, Tile


class EnsembleAnalysis(DeviceObserver, ABC):
    """An analysis of the model at a run's parameters, by an ensemble of simulations."""

    @property
    @abstractmethod
    def ensemble_size(self) -> int:
        """The number of copies of the model that step together."""

    @abstractmethod
    def analyse(self, program: Program, inputs: Inputs, key: Key) -> tuple[State, jax.Array]:
        """The named results of one run, and the code of any fault or warning, which is otherwise 0.

        The run's own parameter values are `inputs.varying`, and `key` is that of its draws.
        """


def _analyse_each_run(tile: Tile, analysis: EnsembleAnalysis) -> tuple[State, jax.Array]:
    """The results and the fault code of an analysis for each of a tile's runs, along the first axis."""

    def one_run(varying: State, key: Key) -> tuple[State, jax.Array]:
        return analysis.analyse(tile.program, tile.inputs._replace(varying=varying), key)

    if tile.runs > 1:
        return jax.vmap(one_run)(tile.inputs.varying, tile.keys)
    # A tile of one run, as on a CPU. Without `jax.vmap`, an untaken branch is skipped, such as a filter's weighting at
    # a step with no census.
    varying, key = jax.tree.map(lambda array: array[0], (tile.inputs.varying, tile.keys))
    return jax.tree.map(lambda array: array[None], one_run(varying, key))


def add_ensembles(tile: Tile, status: jax.Array, results: tuple[State, ...]) -> tuple[jax.Array, tuple[State, ...]]:
    """A tile's statuses and results, with those of any `EnsembleAnalysis` filled in."""
    program = tile.program
    filled = list(results)
    for index, observer in enumerate(program.observers):
        if not isinstance(observer, EnsembleAnalysis):
            continue
        filled[index], fault = _analyse_each_run(tile, observer)
        fault = fault.astype(status.dtype)
        if len(program.observers) + len(program.recorders) == 1:  # the run's own status is then irrelevant
            status = fault
        else:
            status = jnp.where((status_of(status) > Status.ok) | (fault == 0), status, fault)
    return status, tuple(filled)
