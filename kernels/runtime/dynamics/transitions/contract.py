"""Evaluating and checking a transition's rate and change, as the model gives them."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sweep.kernels.elements import first_element, locate
from sweep.kernels.errors import SweepError
from sweep.kernels.model import Model, Params, State
from sweep.kernels.runtime.tracing.calls import call
from sweep.kernels.runtime.tracing.contract import without_counts, wrap_random_keys

Shape = tuple[int, ...]


def _as_floats(given: object, what: str) -> jax.Array:
    """Convert a rate or a change to a float array, or refuse it in a message that begins with `what`."""
    try:
        if given is not None and not isinstance(given, str):
            return jnp.asarray(given, float)
    except (TypeError, ValueError):
        pass
    advice = " For a change that depends on the run, give one function (state, p, index)." if callable(given) else ""
    raise SweepError(f"{what} is {given!r:.60}, and must be a number or an array.{advice}")


def evaluate_rates(model: Model, state: State, p: Params, time: jax.Array) -> State:
    """Call each transition's rate function, and return the rates by the transition's name."""
    variables = without_counts(model, state)
    return {
        name: _as_floats(call(transition.rate, variables, p, time), f"The rate of the transition {name!r}")
        for name, transition in model.transitions.items()
    }


def _locate_change(model: Model, name: str, key: object, state: State) -> tuple[str, Shape]:
    """Return the variable that a change's key names, and the index of the element, which is () for all of it."""
    shapes = {variable: getattr(value, "shape", ()) for variable, value in without_counts(model, state).items()}
    variable, element = locate(model, key, shapes, f"variable, changed by the transition {name!r}:")
    if not hasattr(state[variable], "shape"):
        raise SweepError(f"The transition {name!r} changes {variable!r}, which must then be a number or one array.")
    return variable, element


def _full_shape_changes(model: Model, name: str, change: Mapping[str, Any], state: State) -> State:
    """Convert a dict of changes to one array for each variable, in that variable's shape."""
    found: State = {}
    for key, given in change.items():
        variable, element = _locate_change(model, name, key, state)
        shape = state[variable].shape
        amount = _as_floats(given, f"The change to {key!r} in the transition {name!r}")
        if element and not amount.shape:
            amount = jnp.zeros(shape).at[element].set(amount)
        if amount.shape != shape:
            raise SweepError(
                f"The transition {name!r} changes {variable!r}, of shape {shape}, by something of shape "
                f"{amount.shape}. Give an array of the variable's shape, or name an element, as in "
                f"{first_element(model, variable, shape)}. A number goes to the element that fired only if it is in a "
                "dict, and the rate has the variable's shape."
            )
        found[variable] = found[variable] + amount if variable in found else amount
    return found


def fixed_changes(model: Model, name: str, state: State, shape: Shape) -> tuple[State, State]:
    """Split a dict of changes, for a rate of this shape: those to the element that fired, and those shared by all."""
    change = model.transitions[name].change
    assert isinstance(change, Mapping)
    by_element = {}
    others = {}
    for key, given in change.items():
        variable, element = _locate_change(model, name, key, state)
        amount = _as_floats(given, f"The change to {key!r} in the transition {name!r}")
        if not element and not amount.shape and state[variable].shape == shape:
            by_element[variable] = amount
        else:
            others[key] = amount
    return by_element, _full_shape_changes(model, name, others, state)


def fixed_amounts(model: Model, name: str, state: State) -> list[tuple[str, np.ndarray]]:
    """List a dict of changes as (variable, amount) pairs. Unlike a function's, these are known before a run."""
    change = model.transitions[name].change
    assert isinstance(change, Mapping)
    found = []
    for key, given in change.items():
        _as_floats(given, f"The change to {key!r} in the transition {name!r}")  # which refuses what is no number
        found.append((_locate_change(model, name, key, state)[0], np.asarray(given, float)))
    return found


def changes_at(model: Model, name: str, state: State, p: Params, shape: Shape, flat_index: jax.Array) -> State:
    """Call a transition's change function for the element that fires. `flat_index` counts elements row by row."""
    change = model.transitions[name].change
    assert callable(change)
    index = tuple(
        jax.lax.rem(jax.lax.div(flat_index, np.int32(np.prod(shape[axis + 1 :]))), np.int32(size))
        for axis, size in enumerate(shape)
    )
    found = call(change, wrap_random_keys(without_counts(model, state)), p, index[0] if len(index) == 1 else index)
    if not isinstance(found, Mapping):
        raise SweepError(
            f"The change of the transition {name!r} returned {type(found).__name__}. Return a dict of what to add to "
            "each variable, such as {'N': jnp.zeros(3).at[i].add(-1).at[j].add(1)}."
        )
    return _full_shape_changes(model, name, found, state)
