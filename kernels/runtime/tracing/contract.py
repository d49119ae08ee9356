"""Converting the arguments of a model's functions, and checking and converting their results."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp

from sweep.kernels.errors import SweepError, unknown
from sweep.kernels.model import Model, Params, State
from sweep.kernels.runtime.trees import Tree


@jax.tree_util.register_pytree_node_class
class TracedParams(Params):
    """Parameters as a pytree, which can be passed to a JAX function such as a solver. Structural ones stay static."""

    __slots__ = ("_dt", "_structure")

    def __init__(self, values: Mapping[str, Any], structure: Mapping[str, Any], dt: float) -> None:
        super().__init__({**structure, **values})
        self._structure = tuple((name, value) for name, value in structure.items() if name not in values)
        self._dt = dt

    def __getattr__(self, name: str) -> Any:
        return self._dt if name == "dt" else super().__getattr__(name)

    def tree_flatten(self) -> tuple[list[State], tuple[Any, float]]:
        fixed = dict(self._structure)
        return [{name: value for name, value in vars(self).items() if name not in fixed}], (self._structure, self._dt)

    @classmethod
    def tree_unflatten(cls, static: tuple[Any, float], children: Sequence[State]) -> "TracedParams":
        return cls(children[0], dict(static[0]), static[1])


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Key:
    """A `jax.random` key in the state, as plain words that a batch can hold."""

    words: jax.Array  # this field's name is hashed into a model's identity, so it cannot change


def _is_key(value: object) -> bool:
    """Test whether a value is a random key in its stored form, a `_Key`."""
    return isinstance(value, _Key)


def wrap_random_keys(tree: Tree) -> Tree:
    """Turn the stored words of each random key in a tree back into a `jax.random` key, as the model expects."""

    def convert(leaf: Tree) -> Tree:
        return jax.random.wrap_key_data(leaf.words, impl="threefry2x32") if _is_key(leaf) else leaf

    return jax.tree.map(convert, tree, is_leaf=_is_key)


def named_arrays(values: object, role: str) -> State:
    """Check what the model's function `role` returned, and convert it to a dict of arrays.

    Floats are cast to the run's precision, and random keys become plain words.
    """
    if not isinstance(values, Mapping) or not all(isinstance(name, str) for name in values):
        raise SweepError(f"The model's `{role}` returned {type(values).__name__}. Return a dict, such as {{'N': N}}.")

    def convert(leaf: object) -> jax.Array | _Key:
        try:
            array = jnp.asarray(leaf)
        except (TypeError, ValueError, OverflowError) as error:
            raise SweepError(f"The model's `{role}` returned {leaf!r:.60}. Return only numbers and arrays.") from error
        if jnp.issubdtype(array.dtype, jax.dtypes.prng_key):
            return _Key(jax.random.key_data(array))
        return array.astype(float if jnp.issubdtype(array.dtype, jnp.floating) else array.dtype)

    return jax.tree.map(convert, dict(values))


def as_observables(values: State) -> State:
    """Convert a state or outputs to the float arrays that observers see.

    A list of parts with one shape is one array, and any other container gives one output for each part. A complex value
    gives a real and an imaginary part, and random keys are left out.
    """
    outputs: State = {}
    for name, value in values.items():
        parts = [(path, leaf) for path, leaf in jax.tree.leaves_with_path(value, _is_key) if not _is_key(leaf)]
        if any(jnp.iscomplexobj(leaf) for _, leaf in parts):
            components = {"real": jax.tree.map(jnp.real, value), "imag": jax.tree.map(jnp.imag, value)}
            outputs |= as_observables({name: components})
            continue
        try:
            outputs |= {name: jnp.asarray(value, float)} if parts else {}
        except (TypeError, ValueError):
            for path, leaf in parts:
                outputs[f"{name}_{jax.tree_util.keystr(path, simple=True, separator='_')}"] = leaf.astype(float)
    return outputs


def counts_in(model: Model, state: State) -> State:
    """Return the entries of a state that count the transitions of the last step."""
    return {name: state[name] for name in model._counts}


def without_counts(model: Model, state: State) -> State:
    """Return a state without its counts of transitions, which leaves the variables of `init`."""
    return {name: value for name, value in state.items() if name not in model._counts}


def check_shapes(before: State, after: State) -> None:
    """Raise a `SweepError` unless the states after `init` and after `step` have the same names and shapes."""
    for name in sorted({*before, *after}):
        was, now = (jax.tree.map(jnp.shape, state[name]) if name in state else "absent" for state in (before, after))
        if was != now:
            raise SweepError(
                f"The model's state changes shape: {name!r} is {was} after `init` and {now} after `step`. "
                "Return the same names, with the same shapes, from both."
            )


def call_prepare(prepare: Callable[..., Mapping[str, Any]], p: Params, rng: object) -> Mapping[str, Any]:
    """Call a model's `prepare`, with `rng` only if it takes one."""
    return prepare(p, rng) if takes_rng(prepare) else prepare(p)


def takes_rng(prepare: Callable[..., object]) -> bool:
    """Test whether `prepare` takes `rng` as its second argument."""
    return takes_second_argument(prepare, "rng")


def takes_second_argument(function: Callable[..., object], name: str) -> bool:
    """Test whether one of a model's functions takes the optional second argument that is usually called `name`.

    A second argument with a default and another name, as in prepare(p, scale=2), is the author's own.
    """
    arguments = list(inspect.signature(function).parameters.values())
    if len(arguments) < 2:
        return False
    second = arguments[1]
    is_required = second.default is second.empty
    is_positional = second.kind in (second.POSITIONAL_ONLY, second.POSITIONAL_OR_KEYWORD)
    return is_positional and (is_required or second.name == name)


def broadcast_rates(rates: State, state: State, may_omit: bool, role: str = "rates") -> State:
    """Check the derivatives that the model's `rates` returned, and broadcast each to its variable's shape.

    Raise a `SweepError` for an unknown name, a wrong shape or, unless `may_omit`, a variable with no derivative. An
    omitted variable is left out of the result.
    """
    for name in rates:
        if name not in state:
            raise unknown(f"variable, returned by the model's `{role}`:", name, state)
    if not may_omit and (omitted := [name for name in state if name not in rates]):
        raise SweepError(f"The model's `rates` gives no derivative for {omitted[0]!r}. If it is constant, give 0.")
    for name, rate in rates.items():
        was, now = (jax.tree.map(jnp.shape, value) for value in (state[name], rate))
        if now not in (was, ()):
            what = "derivative" if role == "rates" else "noise"
            raise SweepError(f"{name!r} has the shape {was} after `init`, but its {what} from `{role}` has {now}.")
    return jax.tree.map(
        lambda rate, part: jax.tree.map(lambda x: jnp.broadcast_to(rate, x.shape).astype(float), part),
        rates,
        {name: state[name] for name in rates},
    )
