"""`learning_parasitoid` as textbook JAX and as vectorised NumPy. `cells` has a row a cell, in the order of NAMES."""

import jax
import jax.numpy as jnp
import numpy as np

NAMES = (
    "r_x",
    "r_y",
    "c_x",
    "c_y",
    "b_x",
    "b_y",
    "alpha_xy",
    "alpha_yx",
    "a_x",
    "a_y",
    "m",
    "U",
    "gamma",
    "noise",
    "cutoff",
)


def week(xp, state, p, t, eps):
    """Take one week's step with the array module `xp`. Returns the state, and whether a host has been lost."""
    x1, x2, x3, xa, y1, y2, y3, ya, pl, pa = state
    r_x, r_y, c_x, c_y, b_x, b_y, alpha_xy, alpha_yx, a_x, a_y, m, U, gamma, noise, cutoff = p

    def counted(n, e):
        n = xp.where(n > 0, xp.maximum(xp.sqrt(n) + noise * e, 0) ** 2, 0)
        return xp.where(n < cutoff, 0, n)

    z = 1 / (1 + xp.exp(-gamma * (x2 - y2) / xp.maximum(x2 + y2, 1e-30)))
    pressure = (a_x + a_y) * pa ** (1 - m)
    fx, fy = xp.exp(-pressure * z), xp.exp(-pressure * (1 - z))
    state = (
        xa * xp.exp(r_x) / (1 + (c_x * (xa + alpha_xy * ya)) ** b_x),
        x1,
        (1 - U) * x2 * fx,
        counted(U * x2 * fx + x3, eps[0]) + 10 * (t <= 3),
        ya * xp.exp(r_y) / (1 + (c_y * (ya + alpha_yx * xa)) ** b_y),
        y1,
        (1 - U) * y2 * fy,
        counted(U * y2 * fy + y3, eps[1]) + 10 * (t <= 3),
        x2 * (1 - fx) + y2 * (1 - fy),
        counted(pl, eps[2]) + 12 * ((t == 9) | (t == 10)),
    )
    return state, (sum(state[:4]) < 1) | (sum(state[4:8]) < 1)


def one_run(p, key, steps=500):
    def step(carry, t):
        state, time, key = carry
        key, own = jax.random.split(key)
        state, lost = week(jnp, state, p, t, jax.random.normal(own, (3,)))
        return (state, jnp.where(lost, jnp.minimum(time, t), time), key), None

    return jax.lax.scan(step, ((jnp.float32(0),) * 10, jnp.int32(steps), key), jnp.arange(1, steps + 1))[0][1]


_batch = jax.jit(jax.vmap(one_run, in_axes=(1, 0)))


def with_jax(cells, replicates, batches=24):
    """Return the coexistence times by JAX in float32, in equal batches, which XLA spreads over the cores."""
    runs = np.repeat(cells, replicates, 0).astype(np.float32)
    keys = jax.random.split(jax.random.key(1), (batches, len(runs) // batches))
    return np.concatenate(
        [_batch(part.T, own) for part, own in zip(np.split(runs, batches), keys, strict=True)]
    ).reshape(-1, replicates)


def with_numpy(cells, replicates, steps=500):
    """Return the coexistence times by NumPy in float64, dropping finished runs every ten weeks."""
    p, rng = np.repeat(cells, replicates, 0).T.copy(), np.random.default_rng(1)
    times, live = np.full(p.shape[1], steps), np.arange(p.shape[1])
    state = tuple(np.zeros((10, live.size)))
    for t in range(1, steps + 1):
        state, lost = week(np, state, p, t, rng.standard_normal((3, live.size)))
        times[live[lost]] = np.minimum(times[live[lost]], t)
        if t % 10 == 0:
            keep = times[live] == steps
            live, p, state = live[keep], np.ascontiguousarray(p[:, keep]), tuple(each[keep] for each in state)
    return times.reshape(-1, replicates)
