"""Rosenzweig and MacArthur's equations, as in examples/enrichment.py, and a stiff system, in diffrax and SciPy."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from scipy.integrate import solve_ivp


def rates(t, y, K):
    N, P = y
    eaten = N * P / (1 + N)
    return N * (1 - N / K) - eaten, 0.7 * eaten - 0.3 * P


def _solve(K, y0, saveat, t1, rtol):
    controller = diffrax.PIDController(rtol=rtol, atol=1e-9)
    term, solver = diffrax.ODETerm(rates), diffrax.Tsit5()
    return diffrax.diffeqsolve(term, solver, 0, t1, None, y0, K, saveat=saveat, stepsize_controller=controller).ys


def with_diffrax(capacities, steps, rtol, batch=1024):
    """Return a function that gives the prey at each unit of time, for each carrying capacity.

    It solves in batches that fit a CPU's cache, which is quicker than one large batch.
    """
    saveat, start = diffrax.SaveAt(ts=jnp.arange(steps + 1.0)), (jnp.float32(0.5),) * 2
    solve = jax.jit(jax.vmap(lambda K: _solve(K, start, saveat, steps, rtol)[0]))
    return lambda: np.concatenate([solve(part) for part in capacities.astype(np.float32).reshape(-1, batch)])


def diffrax_step(rtol):
    def step(state, p, t, rng):
        N, P = _solve(p.K, (state["N"], state["P"]), diffrax.SaveAt(t1=True), 1, rtol)
        return {"N": N[-1], "P": P[-1]}

    return step


def with_scipy(capacities, steps, rtol, method="RK45"):
    """Return the prey at each unit of time, for each carrying capacity, by a loop over `solve_ivp`."""
    times = np.arange(steps + 1)
    return np.array(
        [
            solve_ivp(
                rates, (0, steps), [0.5, 0.5], method, times, args=(K,), rtol=rtol, atol=1e-9 * min(1, rtol * 1e6)
            ).y[0]
            for K in capacities
        ]
    )


def exchange(t, y, k):
    """Logistic growth, with a quick exchange between the population and a refuge."""
    moved = k * (y[1] - y[0])
    return moved + y[0] * (1 - y[0] / 50), -moved


def stiff_diffrax(y0, k, t1):
    controller, term = diffrax.PIDController(rtol=1e-6, atol=1e-9), diffrax.ODETerm(exchange)
    ys = diffrax.diffeqsolve(
        term, diffrax.Kvaerno5(), 0, t1, None, y0, k, stepsize_controller=controller, throw=False
    ).ys
    return ys[0][-1], ys[1][-1]
