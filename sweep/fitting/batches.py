"""Running many fits or chains of a differentiable objective at once, on every device."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass

import jax
import numpy as np

from sweep.engine.devices import Devices, is_out_of_memory, on_the_cpu
from sweep.engine.threads import map_in_threads
from sweep.kernels.errors import SweepError
from sweep.kernels.runtime import compiler
from sweep.kernels.runtime.trees import Tree

from .interfaces.objective import Data, Objective

_MAX_GPU_VALUES = 2**23  # the number of counts, times the lanes of a batch


@functools.lru_cache(maxsize=32)
def _compiled(
    function: Callable[..., Tree], objective: Objective, options: tuple[int, ...], device: jax.Device
) -> Callable[..., Tree]:
    """Return `function`, vectorised over the fits or chains of a batch and compiled for a device."""

    def batch(data: Data, *lanes: Tree) -> Tree:
        return jax.vmap(lambda *arguments: function(objective, data, *arguments, *options))(*lanes)

    return jax.jit(batch, compiler_options=compiler.options_for(device))


@dataclass(frozen=True)
class Batches:
    """An objective and its data, with the devices that compute it. A *lane* is one fit or chain of a batch."""

    objective: Objective
    data: Data
    devices: Devices

    def map(
        self,
        function: Callable[..., Tree],
        count: int,
        make_arguments: Callable[[np.ndarray], tuple[Tree, ...]],
        *options: int,
        width: int = 16,
    ) -> Tree:
        """Compute `function(objective, data, *arguments, *options)` for `count` lanes, and stack the results.

        `make_arguments` takes the numbers of some lanes, and gives their arguments. `options` are compiled in. A batch
        waits for its slowest lane, so a CPU takes `width` lanes at a time. A GPU takes as many as fit.

        If a batch runs out of memory, the work starts again with batches of half the width.
        """
        if self.devices.threads[0].platform != "cpu":
            width = max(1, min(count, _MAX_GPU_VALUES // self.data.observed.size))
        while True:
            try:
                return self._map_in_batches(function, count, make_arguments, options, width)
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
        make_arguments: Callable[[np.ndarray], tuple[Tree, ...]],
        options: tuple[int, ...],
        width: int,
    ) -> Tree:
        """Do the work of `map` in batches of exactly `width` lanes, which are shared among the devices."""

        def run(device: jax.Device, number: int) -> Tree:
            lanes = np.minimum(np.arange(number * width, (number + 1) * width), count - 1)  # padded with the last
            with jax.enable_x64(True), on_the_cpu():
                arguments = jax.device_put((self.data, *make_arguments(lanes)), device)
                return jax.device_get(_compiled(function, self.objective, options, device)(*arguments))

        parts = map_in_threads(run, self.devices.threads, range(math.ceil(count / width)))
        return jax.tree.map(lambda *arrays: np.concatenate(arrays)[:count], *parts)
