"""Races within one process: against other tools, and against ourselves."""

import contextlib
import ctypes
import dataclasses
import json
import os
import platform
import shutil
import subprocess
from functools import partial
from pathlib import Path

import numpy as np

import sweep

from .arrays import MODELS, WITHOUT_DRAWS
from .race import PEERS, SCRATCH, Race, mostly_close, ours, peer, same_distribution


def cell_table(**keys):
    """Return every cell's parameters, a row for each cell, with the columns in the order that the peers read."""
    from sweep.request.validating import read_request

    from .peers.textbook import NAMES

    request = read_request(json.loads(sweep.run(**keys, dry_run=True).attrs["request"]))
    values = {**request.params, **request.design.values(np.arange(request.design.cells))}
    return np.column_stack([np.broadcast_to(values[name], request.design.cells) for name in NAMES])


def coexistence():
    keys = {"experiment": "coexistence", "replicates": 400}
    cells = cell_table(**keys)

    def with_textbook():
        from .peers.textbook import with_jax

        with_jax(cells[: len(cells) // 24], 400, batches=1)  # compiles
        return lambda: with_jax(cells, 400)

    peers = {
        "textbook JAX, float32": (with_textbook, 30),
        "Numba, float64, stopping early": (peer("with_numba", "coexistence", cells, 400), 4),
    }
    return Race("`coexistence`, 400 replicates", ours("coexistence_time", **keys), peers)


def subset():
    keys = {"experiment": "coexistence", "replicates": 20, "grid": {"bean": ["azuki"], "m": [0.8]}}
    cells = cell_table(**keys)

    def with_r():
        np.savetxt(table := Path(SCRATCH.name, "cells.txt"), cells)
        command = ["Rscript", PEERS / "coexistence.R", table, "20"]
        return lambda: np.array(subprocess.check_output(command).split(), float).reshape(-1, 20)

    peers = {"NumPy, float64, dropping finished runs": (peer("textbook", "with_numpy", cells, 20), None)}
    peers |= {"an R loop, float64, one core": (with_r, None)} if shutil.which("Rscript") else {}
    return Race("`coexistence`, one panel, 20 replicates", ours("coexistence_time", **keys), peers)


ALIVE = {
    "model": "learning_parasitoid",
    "params": {"noise": 0.2, "cutoff": 1},
    "grid": {"gamma": {"linspace": [0.8, 1, 512]}},
    "replicates": 1024,
    "observe": ["coexistence_time"],
}


def _compile_c(name):
    library = Path(SCRATCH.name, f"{name}.so")
    # With partial redundancy elimination, GCC 12 leaves the main loop scalar.
    flags = ["-O3", "-march=native", "-ffast-math", "-fno-tree-pre", "-fopenmp", "-fPIC"]
    flags += ["-mprefer-vector-width=512"] * (platform.machine() == "x86_64")
    subprocess.run(["cc", *flags, "-c", PEERS / f"{name}.c", "-o", library.with_suffix(".o")], check=True)
    # Linked without -ffast-math, which would change the whole process's handling of tiny numbers.
    subprocess.run(["cc", "-shared", "-fopenmp", library.with_suffix(".o"), "-o", library, "-lm"], check=True)
    return library


def _with_c(library, cells, replicates):
    times, pointer = np.empty((len(cells), replicates), np.int32), ctypes.c_void_p
    function = ctypes.CDLL(str(library)).coexistence

    def call():
        function(pointer(cells.ctypes.data), replicates, times.size, 500, pointer(times.ctypes.data))
        return times

    return call


def alive():
    def with_c():
        symbols = subprocess.check_output(["nm", "-D", library := _compile_c("alive")], text=True).split()
        for function in ("expf", "logf", "cosf"):
            if not any(name.startswith("_ZGV") and function in name for name in symbols):
                raise RuntimeError(f"The C baseline did not vectorise {function}.")
        return _with_c(library, cell_table(**ALIVE).astype(np.float32), 1024)

    peers = {"C, OpenMP, libmvec, float32": (with_c, 0.7)}
    return Race("`learning_parasitoid`, every run alive", ours("coexistence_time", **ALIVE), peers)


def refill():
    cells = cell_table(experiment="coexistence")
    cells[:, :2] = np.exp(cells[:, :2])
    peers = {"hand-tuned C": (lambda: _with_c(_compile_c("refill"), cells.astype(np.float32), 1000), 0.85)}
    work = ours("coexistence_time", experiment="coexistence")
    return Race("`coexistence`", work, peers if platform.machine() == "x86_64" else {})


def with_arrays(name, as_cells):
    """Race an array model against Numba, with its runs as replicates of a few cells or each as a cell of its own."""
    model, work, runs, steps = MODELS[name]
    cells = runs if as_cells else 64
    xs = np.linspace(0.8, 1.2, cells)
    replicates = runs // cells
    numba = peer("arrays", name, np.repeat(xs, replicates).astype(np.float32), steps)
    totals = ours("total_final", model=model, grid={"x": xs}, replicates=replicates, steps=steps, observe=["final"])

    def agree(a, b):
        if name in WITHOUT_DRAWS:
            return mostly_close(a.ravel(), b.ravel())
        return same_distribution(a.reshape(64, -1), b.reshape(64, -1))

    work += ", each run a cell" if as_cells else ", as replicates"
    return Race(work, totals, {"Numba, float32": (numba, 4 if model.rates else 5)}, agree)


def _design(experiment, **keys):
    return sweep.run(experiment=experiment, **keys, dry_run=True)


def contest():
    grid = _design("contest_stability")
    numba = peer("with_numba", "contest", grid["q0"].values, grid["a"].values, 200, 40)
    return Race(
        "`contest_stability`",
        ours("H_sd", experiment="contest_stability"),
        {"Numba, float32": (numba, 1.5)},
        mostly_close,
    )


def coevolution():
    keys = {"observe": ["survivors", {"final": {"variables": ["N"]}}]}
    grid = _design("coevolution_persistence", **keys)
    numba = peer("with_numba", "coevolution", grid["G_y"].values, grid["G_n"].values, 50_000)
    work = ours("N_final", experiment="coevolution_persistence", **keys)
    return Race("`coevolution_persistence`", work, {"Numba, float64, gradients by hand": (numba, 4)}, mostly_close)


def defence():
    numba = peer("with_numba", "defence", _design("defence_frequency")["f0"].values, 1000)
    work = ours("frequency_final", experiment="defence_frequency", replicates=1000)
    return Race("`defence_frequency`, 1,000 replicates", work, {"Numba": (numba, 1.5)})


def delay():
    design = _design("latin_hypercube", sample={"n": 4560})
    sets = {name: c.values for name, c in design.coords.items() if c.dims == ("sample",)}

    def with_numba():
        simulate = peer("with_numba", "delay", sets)()
        return lambda: np.log10(simulate()[:, 21:] + 1).mean(1)

    work = ours("H4_log_mean", experiment="latin_hypercube", sample={"n": 4560})
    return Race("`latin_hypercube`, 4,560 sets", work, {"Numba, float32": (with_numba, 2)}, mostly_close)


def ricker():
    from examples.ricker import ricker as model

    from .peers import ricker as peers

    rs = np.linspace(0.5, 2.5, 256)
    trajectories = ours("N", model=model, grid={"r": rs}, replicates=2000, steps=100)
    return Race(
        "A user's Ricker model, 512,000 trajectories",
        lambda: trajectories()[..., -1],
        {
            "pypomp's `simulate`, float32": (lambda: peers.with_pypomp(rs, 2000, 100), 3),
            "xyzpy over Numba, float64": (lambda: peers.with_xyzpy(rs, 2000, 100), 3),
        },
    )


def ode():
    """Race an ODE against diffrax and SciPy, at equal accuracy.

    ecosweep has its default tolerance. Each peer has the loosest, in steps of 3, at which it is nearly as accurate.
    """
    from examples.enrichment import model

    from .peers import odes

    capacities, steps = np.linspace(1, 5, 8192), 100
    keys = {"grid": {"K": capacities}, "steps": steps, "observe": [{"trajectory": {"variables": ["N"]}}]}
    few, work = capacities[::128], ours("N", model=model, **keys)
    exact = odes.with_scipy(few, steps, 1e-11, "DOP853")

    def error(prey):
        return abs(prey / exact - 1).max(1).mean()

    def loosest(solve):
        return next(
            (rtol for rtol in (1e-3, 3e-4, 1e-4, 3e-5, 1e-5, 3e-6, 1e-6, 3e-7) if error(solve(rtol)) <= 1.5 * own), 1e-7
        )

    own = error(work()[::128])
    theirs = loosest(lambda rtol: odes.with_diffrax(few, steps, rtol, len(few))())
    scipys = loosest(lambda rtol: odes.with_scipy(few, steps, rtol))
    stepped = dataclasses.replace(model, rates=None, step=odes.diffrax_step(1e-6))
    peers = {
        f"`jit(vmap(diffeqsolve))`, float32, rtol {theirs:g}": (
            lambda: odes.with_diffrax(capacities, steps, theirs),
            3,
        ),
        f"a `solve_ivp` loop, rtol {scipys:g}": (peer("odes", "with_scipy", capacities, steps, scipys), 100),
        "ecosweep with diffrax in its step": (lambda: ours("N", model=stepped, **keys), None),
    }
    return Race(
        f"An ODE, 8,192 trajectories, to an error of {own:.0e}", work, peers, lambda a, b: error(b[::128]) < 5 * own
    )


def stiff():
    import jax

    from .peers import odes

    rates, steps = np.geomspace(1, 1e5, 1024), 10

    def timed(**functions):
        model = sweep.Model(init=lambda p, rng: {"y": (1.0, 0.0)}, params={"k": 1.0}, precision="float64", **functions)
        return ours("y_final", model=model, grid={"k": rates}, steps=steps, observe=["final"])

    def with_diffrax():
        solve = jax.jit(jax.vmap(lambda k: odes.stiff_diffrax((1.0, 0.0), k, steps)))
        return jax.enable_x64(True)(lambda: np.transpose(solve(rates)))

    peers = {
        "`jit(vmap(diffeqsolve))`, Kvaerno5": (with_diffrax, None),
        "ecosweep with diffrax in its step": (
            lambda: timed(step=lambda s, p, t, rng: {"y": odes.stiff_diffrax(s["y"], p.k, 1)}),
            None,
        ),
    }
    work = timed(rates=lambda s, p, t: {"y": odes.exchange(t, s["y"], p.k)}, solver={"stiff": True})
    return Race("A stiff ODE, 1,024 runs, float64", work, peers, lambda a, b: np.allclose(a, b, rtol=1e-4))


def cores():
    everywhere = os.sched_getaffinity(0)

    def pinned(count):
        """Return the sweep with every thread of the process pinned to `count` cores, as XLA has threads of its own."""
        work = ours("coexistence_time", experiment="coexistence", devices=count)

        def pin(cpus):
            for thread in os.listdir("/proc/self/task"):
                with contextlib.suppress(ProcessLookupError):
                    os.sched_setaffinity(int(thread), cpus)

        return lambda: (pin(sorted(everywhere)[:count]), work(), pin(everywhere))[1]

    return Race("`coexistence`, two cores", pinned(2), {"one core": (lambda: pinned(1), 1.85)}, np.array_equal)


def writing():
    store = Path(SCRATCH.name, "coexistence.zarr")

    def written():
        """Run the sweep into a store. The result is read only afterwards, to be checked."""
        keys = {"output": store, "overwrite": True, "progress": False, "figures": False}
        return sweep.run(experiment="coexistence", **keys)["coexistence_time"]

    peers = {"the same in memory": (lambda: ours("coexistence_time", experiment="coexistence"), round(1 / 1.1, 2))}
    return Race("`coexistence`, written to zarr", written, peers, np.array_equal)


def bootstrap():
    from examples.fits import EXAMPLES

    from .peers import refits

    example = EXAMPLES["attack_rates"]
    data = example.simulate(0)
    peers = {
        "a SciPy loop, stepping the model in NumPy": (lambda: lambda: refits.loop(data, 2000, unrolled=False), 20),
        "a SciPy loop, the lags solved by hand": (lambda: lambda: refits.loop(data, 2000, unrolled=True), None),
    }
    return Race(
        "2,000 bootstrap refits", lambda: sweep.fit(example.model, data, **example.keys)["draws"].values.T, peers
    )


def _draws(name, ours_draw, their_draw):
    """Race one of our samplers against that of `jax.random`, in the same model."""
    import jax

    def model(draw):
        # Patches as in defence_polymorphism: about 5 plants of a morph, and from 0 to 40 recruits.
        size = np.random.default_rng(0).poisson(5, 1000) * np.linspace(0, 5, 1000)
        step = lambda state, p, t, rng: {"total": state["total"] + draw(rng, size.astype(np.float32)).sum()}  # noqa: E731
        return sweep.Model(init=lambda p, rng: {"total": 0.0}, step=step, params={})

    def timed(draw):
        return ours("total_final", model=model(draw), replicates=256, steps=100, observe=["final"])

    return Race(
        f"25.6 million {name} draws",
        timed(ours_draw),
        {"`jax.random`": (lambda: timed(lambda rng, x: their_draw(jax.random, rng.key(), x)), 5)},
    )


def poisson():
    return _draws("Poisson", lambda rng, x: rng.poisson(x), lambda random, key, x: random.poisson(key, x))


def binomial():
    return _draws(
        "binomial",
        lambda rng, x: rng.binomial(x // 1 + 5, 0.25),
        lambda random, key, x: random.binomial(key, x // 1 + 5, 0.25),
    )


RACES = {
    f.__name__: f
    for f in (
        coexistence,
        subset,
        alive,
        refill,
        contest,
        coevolution,
        defence,
        delay,
        ricker,
        ode,
        stiff,
        cores,
        writing,
        bootstrap,
        poisson,
        binomial,
    )
}
RACES |= {name: partial(with_arrays, name, as_cells=False) for name in MODELS}
RACES |= {f"{name}_cells": partial(with_arrays, name, as_cells=True) for name in MODELS}
