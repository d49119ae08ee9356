"""Keeping compiled code on the disk, for later processes.

The cache is JAX's own, and a bad entry costs nothing more than a compilation.
"""

import os
import warnings
from pathlib import Path

import jax
from jax.experimental.compilation_cache import compilation_cache


def enable() -> None:
    """Turn on JAX's persistent compilation cache for the rest of this process.

    This sets JAX's global options, but keeps any folder that the user has given JAX.
    """
    if not jax.config.values["jax_compilation_cache_dir"]:
        home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
        jax.config.update("jax_compilation_cache_dir", str(home / "ecosweep"))
        compilation_cache.reset_cache()  # JAX decides at its first compilation whether there is a cache
    # XLA's own caches for a GPU would go in the same folder, and for those a folder that cannot be written is fatal.
    jax.config.update("jax_persistent_cache_enable_xla_caches", "none")
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
