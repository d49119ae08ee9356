"""Solving a model's differential equations over one step, in smaller steps that control the error."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from sweep.kernels.model import Model
from sweep.kernels.runtime.tracing.replay import worst

from . import methods
from .methods import Rates

DEFAULTS = {"stiff": False, "rtol": 1e-6, "atol": 1e-9, "max_steps": 4096}


def failure(model: Model) -> str:
    advice = (
        "precision=float64, or a greater max_steps"
        if model.solver["stiff"]
        else "solver={stiff: true} or a greater max_steps"
    )
    return (
        f"the solver could not finish a step within {model.solver['max_steps']:,} of its own. The solution may run off "
        f"to infinity, or `rates` may give NaN; if not, give {advice}"
    )


def _is_finite(values: Any) -> jax.Array:
    return jnp.isfinite(sum(jnp.sum(leaf - leaf) for leaf in jax.tree.leaves(values)))


class _Progress(NamedTuple):
    values: Any
    slope: Any
    done: Any  # the time since the step began
    length: Any  # of the next try
    tries: Any
    fault: Any


def solve(rates: Rates, start: Any, time: Any, model: Model, fence: Any) -> tuple[Any, Any, Any]:
    """The values `dt` after `time`, NaN if the solver failed; whether it did; and any fault in `rates`."""
    dt, solver = jnp.asarray(model.dt, float), model.solver
    method, order = (methods.stiff, 4) if solver["stiff"] else (methods.explicit, 5)
    count = sum(leaf.size for leaf in jax.tree.leaves(start))
    end = (time + dt) * (1 - 2 * jnp.finfo(dt.dtype).eps)

    def within_the_step(values: Any, when: Any) -> tuple[Any, Any]:
        """At the step's very end, a model that reads table[int(t)] must not see the next step's row."""
        return rates(values, jnp.minimum(when, end))

    def squared(error: jax.Array, old: jax.Array, new: jax.Array) -> jax.Array:
        return jnp.sum((error / (solver["atol"] + solver["rtol"] * jnp.maximum(abs(old), abs(new)))) ** 2)

    def attempt(now: _Progress) -> _Progress:
        is_last = now.length >= dt - now.done
        h = jnp.where(is_last, dt - now.done, now.length)
        tried = method(within_the_step, now.values, now.slope, time + now.done, h, fence)
        size = sum(jax.tree.leaves(jax.tree.map(squared, tried.error, now.values, tried.values))) / count
        size = fence(jax.lax.stop_gradient(size))
        factor = jnp.where(size < jnp.inf, jnp.clip(0.9 * jnp.exp(-0.5 / order * jnp.log(size)), 0.2, 10), 0.2)
        refused = now._replace(length=h * factor, tries=now.tries + 1)
        done, fault = jnp.where(is_last, dt, now.done + h), worst(now.fault, tried.fault)
        accepted = refused._replace(values=tried.values, slope=tried.slope, done=done, fault=fault)
        return jax.tree.map(lambda new, old: new if new is old else jnp.where(size <= 1, new, old), accepted, refused)

    def goes_on(now: _Progress) -> jax.Array:
        return (now.done < dt) & (now.tries < solver["max_steps"]) & (now.length > 1e-30)

    slope, fault = rates(start, time)
    # A run that has failed is still in its tile, and must not hold the others up.
    first = jnp.where(_is_finite((start, slope)), dt, 0)
    last = jax.lax.while_loop(goes_on, attempt, _Progress(start, slope, jnp.zeros_like(dt), first, jnp.int32(0), fault))
    failed = last.done < dt
    return jax.tree.map(lambda values: jnp.where(failed, jnp.nan, values), last.values), failed, last.fault
