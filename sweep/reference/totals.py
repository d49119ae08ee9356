"""Counts of transitions, accumulated between censuses."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sweep.kernels.draws import Rng
from sweep.kernels.elements import normalise_key, value_for_key
from sweep.kernels.model import State
from sweep.kernels.runtime.tracing.contract import (
    TracedParams,
    as_observables,
    counts_in,
    named_arrays,
    wrap_random_keys,
)
from sweep.kernels.runtime.tracing.linearity import Degree, degrees_in

from .run import ReferenceRun


class CensusTotal(NamedTuple):
    """The sums over the steps since an observed variable's last census."""

    counts: State
    effects: State  # what each step's counts add to the outputs that are linear in them


def _effects_of_counts(run: ReferenceRun, state: State, t: int) -> State:
    """Return what one step's counts add to each output that is linear in them."""
    model = run.model
    outputs = model.outputs
    if outputs is None or not model._counts:
        return {}

    def effects(p: TracedParams, rng: Rng, state: State) -> State:
        def outputs_given(counts: State) -> State:
            return named_arrays(outputs(wrap_random_keys(state | counts), p), "outputs")

        counts = counts_in(model, state)
        code, shapes = jax.make_jaxpr(outputs_given, return_shape=True)(counts)
        degrees = jax.tree.unflatten(jax.tree.structure(shapes), degrees_in(code, range(len(code.jaxpr.invars))))
        linear = [name for name, degree in degrees.items() if max(jax.tree.leaves(degree), default=0) == Degree.linear]
        with_and_without = outputs_given(counts), outputs_given(jax.tree.map(jnp.zeros_like, counts))
        return as_observables(
            {name: jax.tree.map(jnp.subtract, *(values[name] for values in with_and_without)) for name in linear}
        )

    return run.call("effects of counts", effects, t, state)


def accumulate_totals(
    run: ReferenceRun, totals: Sequence[CensusTotal], state: State, t: int, adds: np.ndarray
) -> list[CensusTotal]:
    """Return each observed variable's totals after step t. Where `adds` is false, the total restarts at this step."""
    step_total = CensusTotal(counts_in(run.model, state), _effects_of_counts(run, state, t))
    return [
        jax.tree.map(np.add, totals[variable], step_total) if accumulates else step_total
        for variable, accumulates in enumerate(adds)
    ]


def output_at_census(run: ReferenceRun, total: CensusTotal, state: State, t: int, name: str) -> float:
    """Return the output `name` at a census, with the counts of transitions summed since the previous census."""
    name = normalise_key(name)
    if name.partition("[")[0] not in total.effects:
        return float(value_for_key(run.model, run.outputs(state | total.counts, t), name))
    constant_term = value_for_key(run.model, run.outputs(run.reset_counts(state), t), name)
    return float(constant_term + value_for_key(run.model, total.effects, name))
