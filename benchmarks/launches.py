"""Compile each kernel for an A100, with no GPU at hand, and count its launches. Nothing is run.

Needs the `cuda12` or `cuda13` extra on JAX 0.12: python -m benchmarks.launches
"""

import os
import re

A100 = """platform_name: "CUDA" device_description_str: "A100"
gpu_device_info {
  threads_per_block_limit: 1024 threads_per_warp: 32 shared_memory_per_block: 49152
  shared_memory_per_block_optin: 166912 shared_memory_per_core: 167936 threads_per_core_limit: 2048 core_count: 108
  fpus_per_core: 64 block_dim_limit_x: 2147483647 block_dim_limit_y: 65535 block_dim_limit_z: 65535
  memory_bandwidth: 2039000000000 l2_cache_size: 41943040 clock_rate_ghz: 1.1105 device_memory_size: 79050250240
  registers_per_core_limit: 65536 registers_per_block_limit: 65536 cuda_compute_capability { major: 8 }
}"""
EXPERIMENTS = ("coexistence", "contest_stability", "coevolution_persistence", "defence_frequency", "latin_hypercube")


def time_loop(compiled):
    """Kernels and copies in a pass of the innermost time loop, and the times that a segment asks the host."""
    text = compiled.as_text()

    def body(loop):
        return re.search(rf"^{re.escape(re.search(r'body=(%[^ ,]+)', loop)[1])} \(.*?^}}", text, re.S | re.M)[0]

    # The time loop is the only one, or else lies in the loop over tiles. That one has no fixed length, and `prepare`
    # and `init` come before the time loop in it.
    lines = text[text.index("\nENTRY") :]
    while loops := re.findall(r"^.* while\(.*$", lines, re.M):
        lines = body(loops[-1])
        if "known_trip_count" in loops[-1]:
            break
    return len(re.findall(r" (fusion|copy|copy-start|custom-call)\(", lines)), len(
        re.findall(r" (while|conditional)\(", lines)
    )


def main():
    os.environ |= {"JAX_SKIP_CUDA_CONSTRAINTS_CHECK": "1", "JAX_PLATFORMS": "cpu"}
    import jax
    import numpy as np
    from jax.experimental import topologies

    from sweep import runner
    from sweep.engine import worker
    from sweep.engine.devices import tile_size
    from sweep.engine.plan import count_bytes, precision_scope
    from sweep.kernels.runtime.loop import GPU_UNROLL
    from sweep.request import experiments

    from .peers.textbook import NAMES, one_run

    device = topologies.get_topology_desc("t", "cuda", target_config=A100, topology="1x1x1").devices[0]
    sharding, options = worker.on(device), {"xla_gpu_autotune_level": 0}
    print(
        f"JAX {jax.__version__}\n\n| Kernel | Launches and copies a step | Host round trips in a segment |"
        "\n|---|---|---|"
    )
    shapes = [
        jax.ShapeDtypeStruct(*each, sharding=sharding)
        for each in (((len(NAMES), 2**18), np.float32), ((2**18, 2), np.uint32))
    ]
    launches, trips = time_loop(jax.jit(jax.vmap(one_run, in_axes=(1, 0))).lower(*shapes).compile(options))
    print(f"| textbook JAX, `learning_parasitoid` | {launches} | {trips} |", flush=True)
    for name in EXPERIMENTS:
        plan, _ = runner.prepare(experiments.resolve(experiments.compose({"experiment": name}, None), {}), {})
        (kernel,) = plan.kernels.values()
        tile = tile_size(False, kernel.state_bytes, count_bytes(kernel.one_run))
        with precision_scope(plan.request):
            compiled = worker.lower(plan, kernel, 2 * tile, tile, "cuda", sharding).compile(options)
        launches, trips = time_loop(compiled)
        steps = GPU_UNROLL if kernel.state_bytes < 1024 else 1  # a large state is not unrolled
        print(f"| `{plan.request.reference}` | {launches / steps:.2f} | {trips} |", flush=True)


if __name__ == "__main__":
    main()
