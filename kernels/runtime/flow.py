"""Solving a model's differential equations over one step.

Stiff ones go to diffrax. For the rest, Dormand & Prince's (1980) pair of orders 5 and 4 is written out here, because
diffrax takes several times as long when it is called for each step (`python -m benchmarks ode`).
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from ..errors import require
from ..model import Model
from .replay import worst

DEFAULTS = {"stiff": False, "rtol": 1e-6, "atol": 1e-9, "max_steps": 4096}

Rates = Callable[[Any, Any], tuple[Any, Any]]  # from values and a time, to their derivatives and a fault

_TIMES = (1 / 5, 3 / 10, 4 / 5, 8 / 9, 1, 1)
_STAGES = (
    (1 / 5,),
    (3 / 40, 9 / 40),
    (44 / 45, -56 / 15, 32 / 9),
    (19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729),
    (9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656),
    (35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84),  # the solution itself
)
_ERROR = (71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40)


def failure(model: Model) -> str:
    advice = (
        "a greater max_steps or a smaller dt"
        if model.solver["stiff"]
        else "solver={stiff: true} or a greater max_steps"
    )
    return (
        f"the solver could not finish a step within {model.solver['max_steps']:,} of its own. The solution may run off "
        f"to infinity, or `rates` may give NaN; if not, give {advice}"
    )


def _combine(weights: Sequence[float], slopes: Sequence[Any]) -> Any:
    def total(*parts: jax.Array) -> jax.Array:
        first, *rest = (weight * part for weight, part in zip(weights, parts, strict=True) if weight)
        return sum(rest, first)

    return jax.tree.map(total, *slopes)


def _is_finite(values: Any) -> jax.Array:
    return jnp.isfinite(sum(jnp.sum(leaf - leaf) for leaf in jax.tree.leaves(values)))


class _Progress(NamedTuple):
    values: Any
    slope: Any
    done: Any  # the time since the step began
    length: Any  # of the next try
    tries: Any
    fault: Any


def _explicit(rates: Rates, start: Any, time: Any, model: Model, fence: Any) -> tuple[Any, Any, Any]:
    dt, solver = jnp.asarray(model.dt, float), model.solver
    count = sum(leaf.size for leaf in jax.tree.leaves(start))

    def attempt(now: _Progress) -> _Progress:
        is_last = now.length >= dt - now.done
        h = jnp.where(is_last, dt - now.done, now.length)
        slopes, fault = [now.slope], now.fault
        for share, weights in zip(_TIMES, _STAGES, strict=True):
            values = jax.tree.map(fence, jax.tree.map(lambda y, k: y + h * k, now.values, _combine(weights, slopes)))
            # A stage at the step's very end must not see the next step's row of a table.
            slope, own = rates(values, jnp.minimum(time + now.done + share * h, end))
            slopes.append(jax.tree.map(fence, slope))
            fault = worst(fault, own)

        def squared(error: jax.Array, old: jax.Array, new: jax.Array) -> jax.Array:
            return jnp.sum((h * error / (solver["atol"] + solver["rtol"] * jnp.maximum(abs(old), abs(new)))) ** 2)

        size = sum(jax.tree.leaves(jax.tree.map(squared, _combine(_ERROR, slopes), now.values, values))) / count
        size = fence(jax.lax.stop_gradient(size))
        accepted = size <= 1
        factor = jnp.where(size < jnp.inf, jnp.clip(0.9 * jnp.exp(-0.1 * jnp.log(size)), 0.2, 10), 0.2)
        moved = values, slopes[-1], jnp.where(is_last, dt, now.done + h), fault
        *kept, fault = jax.tree.map(lambda new, old: jnp.where(accepted, new, old), moved, (*now[:3], now.fault))
        return _Progress(kept[0], kept[1], kept[2], h * factor, now.tries + 1, fault)

    def goes_on(now: _Progress) -> jax.Array:
        return (now.done < dt) & (now.tries < solver["max_steps"]) & (now.length > 1e-30)

    end = time + dt - 2 * jnp.finfo(dt.dtype).eps * (time + dt)
    slope, fault = rates(start, time)
    # A run that has failed is still in its tile, and must not hold the others up.
    first = jnp.where(_is_finite((start, slope)), dt, 0)
    last = jax.lax.while_loop(goes_on, attempt, _Progress(start, slope, jnp.zeros_like(dt), first, jnp.int32(0), fault))
    return last.values, last.done < dt, last.fault


def _stiff(rates: Rates, start: Any, time: Any, model: Model) -> tuple[Any, Any, Any]:
    diffrax, solver = require("diffrax", "stiff"), model.solver
    slope, fault = rates(start, time)
    is_sound = _is_finite((start, slope))
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(lambda since, values, _: rates(values, time + since)[0]),
        diffrax.Kvaerno5(),
        t0=jnp.zeros_like(time),
        t1=jnp.where(is_sound, model.dt, 0).astype(float),
        dt0=None,
        y0=start,
        stepsize_controller=diffrax.PIDController(rtol=solver["rtol"], atol=solver["atol"]),
        adjoint=diffrax.ForwardMode(),
        max_steps=solver["max_steps"],
        throw=False,
    )
    return (
        jax.tree.map(lambda rows: rows[-1], solution.ys),
        ~is_sound | (solution.result != diffrax.RESULTS.successful),
        fault,
    )


def solve(rates: Rates, start: Any, time: Any, model: Model, fence: Any) -> tuple[Any, Any, Any]:
    """The values `dt` after `time`, NaN if the solver failed; whether it did; and any fault in `rates`."""
    end, failed, fault = (
        _stiff(rates, start, time, model) if model.solver["stiff"] else _explicit(rates, start, time, model, fence)
    )
    return jax.tree.map(lambda values: jnp.where(failed, jnp.nan, values), end), failed, fault
