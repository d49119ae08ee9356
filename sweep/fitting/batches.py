"""Running many fits or chains at once, on every device."""

import functools
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from sweep.engine.devices import Devices
from sweep.kernels.runtime.compiler import CPU_OPTIONS

from .problem import Data, Problem


@functools.lru_cache(maxsize=32)
def _compiled(function: Callable[..., Any], problem: Problem, options: tuple[Any, ...], cpu: bool) -> Any:
    def batch(data: Data, *lanes: Any) -> Any:
        return jax.vmap(lambda *own: function(problem, data, *own, *options))(*lanes)

    return jax.jit(batch, compiler_options=CPU_OPTIONS if cpu else None)


@dataclass(frozen=True)
class Batches:
    problem: Problem
    data: Data
    devices: Devices

    def map(
        self,
        function: Callable[..., Any],
        count: int,
        make: Callable[[np.ndarray], Any],
        *options: Any,
        width: int = 16,
    ) -> Any:
        """function(problem, data, *own, *options) for `count` lanes, whose own arguments `make` builds when needed.

        A batch waits for its slowest lane, so a CPU takes `width` at a time. A GPU takes as many as fit.
        """
        threads = self.devices.threads
        cpu = threads[0].platform == "cpu"
        width = width if cpu else max(1, min(count, 2**23 // self.data.observed.size))
        compiled = _compiled(function, self.problem, options, cpu)

        def run(index: int) -> Any:
            lanes = np.minimum(np.arange(index * width, (index + 1) * width), count - 1)
            with jax.enable_x64(True):
                arguments = jax.device_put((self.data, *make(lanes)), threads[index % len(threads)])
                return jax.device_get(compiled(*arguments))

        pool = ThreadPoolExecutor(len(threads))
        try:
            parts = list(pool.map(run, range(-(-count // width))))
        finally:
            pool.shutdown(wait=False, cancel_futures=True)
        return jax.tree.map(lambda *arrays: np.concatenate(arrays)[:count], *parts)
