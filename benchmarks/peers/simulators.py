"""The same transitions in rebop and GillesPy2, on every core, and the blowflies in jitcdde."""

import contextlib
import functools
import multiprocessing
import tempfile
import warnings
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np

from sweep.resources import cores

# Each reaction is a rate constant, given K, with its reactants and products. x x / K needs a formula.
REACTIONS = {
    "sir": [("1.5 / K", "xy", "yy"), ("0.5", "y", "")],
    "lotka_volterra": [("1.0", "x", "xx"), ("1 / K", "xy", "yy"), ("1.0", "y", "")],
    # Mass action counts pairs as x (x - 1), so the last x / K is added to the density-independent deaths.
    "birth_death": [("2.0", "x", "xx"), ("1 + 1 / K", "x", ""), ("1 / K", "xx", "x")],
}
STARTS = {
    "sir": lambda K: {"x": K - 1, "y": 1},
    "lotka_volterra": lambda K: {"x": K, "y": K // 2},
    "birth_death": lambda K: {"x": K},
}


def _one_cell_by_rebop(name, replicates, steps, K):
    import rebop

    system = rebop.Gillespie()
    for constant, reactants, products in REACTIONS[name]:
        system.add_reaction(eval(constant, {"K": K}), list(reactants), list(products))
    random = np.random.default_rng(K)
    return [
        system.run(STARTS[name](K), steps, steps, rng=random, var_names=["x"])["x"].values for _ in range(replicates)
    ]


@functools.cache
def _processes():
    return ProcessPoolExecutor(cores(), multiprocessing.get_context("spawn"))


def with_rebop(name, sizes, replicates, steps):
    one_cell = functools.partial(_one_cell_by_rebop, name, replicates, steps)
    return np.array(list(_processes().map(one_cell, map(int, sizes))))


@functools.cache
def _gillespy2_solver(name, steps, thread):
    """Compile a GillesPy2 solver, once for each thread. K and the starting numbers are given at each call."""
    import gillespy2

    model = gillespy2.Model(name=name)
    model.add_parameter(gillespy2.Parameter("K", "100"))
    model.add_species([gillespy2.Species(variable, 1) for variable in STARTS[name](2)])
    for number, (constant, reactants, products) in enumerate(REACTIONS[name]):
        factors = "x * (x - 1)" if reactants == "xx" else " * ".join(reactants)
        sides = [{variable: side.count(variable) for variable in side} for side in (reactants, products)]
        rate = f"({constant.replace('1 /', '1.0 /')}) * {factors}"
        model.add_reaction(gillespy2.Reaction(f"r{number}", *sides, propensity_function=rate))
    model.timespan(np.arange(steps + 1))
    return gillespy2.SSACSolver(model=model, variable=True)


def with_gillespy2(name, sizes, replicates, steps):
    """Simulate in GillesPy2. Its solver is a separate program, so threads keep every core busy."""
    threads = cores()
    solvers = [_gillespy2_solver(name, steps, thread) for thread in range(threads)]
    out = np.empty((len(sizes), replicates, steps + 1))

    def some_cells(thread):
        for cell in range(thread, len(sizes), threads):
            K = int(sizes[cell])
            runs = solvers[thread].run(number_of_trajectories=replicates, seed=K, variables={"K": K} | STARTS[name](K))
            out[cell] = [run["x"] for run in runs]

    with ThreadPoolExecutor(threads) as pool:
        list(pool.map(some_cells, range(threads)))
    return out


def blowflies_by_jitcdde(defaults):
    """Compile the blowflies, and return a function of cells (tau, P), steps and rtol that gives each day's adults."""
    import symengine
    from jitcdde import jitcdde, t, y

    tau, P = symengine.symbols("tau P")
    laid = y(0, t - tau)
    rate = P * laid * symengine.exp(-laid / defaults["N0"]) - defaults["delta"] * y(0)
    solver = jitcdde([rate], control_pars=[tau, P], max_delay=31, verbose=False)
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):  # or setuptools reads our pyproject.toml
        solver.compile_C()

    def solve(cells, steps, rtol):
        out = np.empty((len(cells), steps + 1))
        out[:, 0] = defaults["start"]
        for run, cell in zip(out, cells, strict=True):
            solver.purge_past()
            solver.constant_past([defaults["start"]])
            solver.set_parameters(*cell)
            solver.set_integration_parameters(rtol=rtol, atol=1e-9, first_step=0.01, min_step=1e-14)
            solver.adjust_diff(1e-9)
            with warnings.catch_warnings(action="ignore"):  # jitcdde warns when it interpolates within a long step
                run[1:] = [solver.integrate(day)[0] for day in range(1, steps + 1)]
        return out

    return solve
