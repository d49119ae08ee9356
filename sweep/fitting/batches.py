"""Running many fits or chains at once, on every device."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass

import jax
import numpy as np

from sweep.engine.devices import Devices, is_out_of_memory, on_the_cpu
from sweep.engine.threads import in_threads
from sweep.kernels.errors import SweepError
from sweep.kernels.runtime import compiler
from sweep.kernels.runtime.trees import Tree

from .problem import Data, Problem

_VALUES_ON_A_GPU = 2**23  # of the data, times the lanes of a batch


@functools.lru_cache(maxsize=32)
def _compiled(
    function: Callable[..., Tree], problem: Problem, options: tuple[int, ...], device: jax.Device
) -> Callable[..., Tree]:
    def batch(data: Data, *lanes: Tree) -> Tree:
        return jax.vmap(lambda *own: function(problem, data, *own, *options))(*lanes)

    return jax.jit(batch, compiler_options=compiler.options_for(device))


@dataclass(frozen=True)
class Batches:
    """A *lane* is one fit or chain of a batch."""

    problem: Problem
    data: Data
    devices: Devices

    def map(
        self,
        function: Callable[..., Tree],
        count: int,
        make: Callable[[np.ndarray], tuple[np.ndarray, ...]],
        *options: int,
        width: int = 16,
    ) -> Tree:
        """function(problem, data, *own, *options) for `count` lanes, whose own arguments `make` builds when needed.

        A batch waits for its slowest lane, so a CPU takes `width` at a time. A GPU takes as many as fit.
        """
        if self.devices.threads[0].platform != "cpu":
            width = max(1, min(count, _VALUES_ON_A_GPU // self.data.observed.size))
        while True:
            try:
                return self._map_in_batches(function, count, make, options, width)
            except Exception as error:
                if not is_out_of_memory(error):
                    raise
                if width == 1:
                    raise SweepError("One fit does not fit in the device's memory. Use device=cpu.") from error
                width //= 2

    def _map_in_batches(
        self,
        function: Callable[..., Tree],
        count: int,
        make: Callable[[np.ndarray], tuple[np.ndarray, ...]],
        options: tuple[int, ...],
        width: int,
    ) -> Tree:
        def run(device: jax.Device, number: int) -> Tree:
            lanes = np.minimum(np.arange(number * width, (number + 1) * width), count - 1)  # filled out with the last
            with jax.enable_x64(True), on_the_cpu():
                arguments = jax.device_put((self.data, *make(lanes)), device)
                return jax.device_get(_compiled(function, self.problem, options, device)(*arguments))

        parts = in_threads(run, self.devices.threads, range(math.ceil(count / width)))
        return jax.tree.map(lambda *arrays: np.concatenate(arrays)[:count], *parts)
