"""The options that we give XLA, the compiler behind JAX, where they are not its defaults.

An option is here only if XLA's source shows that it cannot change what a program means. `python -m benchmarks.options`
shows what each is worth, and `docs/speed.md` has the figures.

Never add `xla_cpu_copy_insertion_use_region_analysis`. It saves copies, but on JAX 0.12 it lets one operation overwrite
an array that another has yet to read, so a model sees the next step's values.
"""

from typing import Any

import jax

_SKIPPED_PASSES = [
    # This pass splits one operation among threads, which compete with ours for the cores.
    # Safe: cpu_compiler.cc skips it too, when it compiles ahead of time.
    # Worth: up to a fifth, for large arrays on JAX 0.10.
    "cpu-parallel-task-assigner",
    # This pass turns a long sum into a tree of short ones. A plain loop is quicker over the arrays of one run.
    # Safe: it only changes the order of the terms, and cpu_compiler.cc runs it only on a condition.
    # Worth: with the library calls below, up to a quarter, for long sums and large products.
    "tree_reduction_rewriter",
]
if jax.__version_info__ < (0, 12):
    _SKIPPED_PASSES += [
        # This pass removes optimisation barriers before operations are fused, which undoes `lanes/barriers.py`.
        # Safe: a barrier that stays only forwards its operands (hlo_dataflow_analysis.cc), and thunk_emitter.cc
        # gives it no code.
        # Worth: most models run about twice as fast. From JAX 0.12 it is worth nothing.
        "cse_barrier_expander",
        # This pass compiles a small loop as one function, and fails on a barrier.
        # Safe: it runs after copies have been placed, and a loop that it leaves is run like any larger one.
        # Worth: it is what lets us keep the barriers.
        "small-while-loop-hoisting",
    ]

CPU_OPTIONS = {
    "xla_disable_hlo_passes": ",".join(_SKIPPED_PASSES),
    # No sums or products are handed to the YNNPACK library, whose calls cost more than a small tile's work.
    # Safe: cpu_compiler.cc then leaves out that one pass, and XLA's own code does the work.
    # Worth: see tree_reduction_rewriter, above.
    "xla_cpu_experimental_ynn_fusion_type": "",
    # At 3, LLVM unrolls the loop over a small tile, and then cannot vectorise it.
    # Safe: it only picks LLVM's -O2 in place of -O3.
    # Worth: up to a quarter, for a lattice.
    "xla_backend_optimization_level": 2,
    # LLVM otherwise uses half of each AVX-512 register.
    # Safe: it becomes the attribute "prefer-vector-width", a hint to LLVM's cost model.
    # Worth: nothing on a CPU without AVX-512, which is the only kind on which the benchmark has been run.
    "xla_cpu_prefer_vector_width": 512,
}

# These two are not for speed. XLA's guide to determinism gives them as the way to get the same bits each time:
# no atomic additions, and no kernel chosen by timing it.
GPU_OPTIONS = {"xla_gpu_exclude_nondeterministic_ops": True, "xla_gpu_autotune_level": 0}


def options_for(device: jax.Device) -> dict[str, Any]:
    """Return the XLA options with which to compile for a device."""
    return CPU_OPTIONS if device.platform == "cpu" else GPU_OPTIONS
