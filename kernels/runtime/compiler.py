"""The options that we give XLA, the compiler behind JAX."""

from typing import Any

import jax

_SKIPPED_PASSES = (
    "cse_barrier_expander",  # keeps our optimisation barriers through fusion
    "cpu-parallel-task-assigner",  # the caller shares out the cores
    "tree_reduction_rewriter",  # plain loops sum a run's small arrays faster than a tree, or a library call
    *(("small-while-loop-hoisting",) if jax.__version_info__ < (0, 12) else ()),  # it fails there on a barrier
)
CPU_OPTIONS = {
    "xla_disable_hlo_passes": ",".join(_SKIPPED_PASSES),
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_backend_optimization_level": 2,  # at 3, LLVM unrolls the loop over a small tile and then cannot vectorise it
    "xla_cpu_prefer_vector_width": 512,
}
GPU_OPTIONS = {"xla_gpu_exclude_nondeterministic_ops": True, "xla_gpu_autotune_level": 0}


def options_for(device: jax.Device) -> dict[str, Any]:
    return CPU_OPTIONS if device.platform == "cpu" else GPU_OPTIONS
