"""One run of a traced model: the contract of each of its functions, and calls to their traces."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.extend.core import Literal

from ..errors import SweepError
from ..model import Model, Params, State
from .calls import call, name_of
from .replay import worst
from .tracing import Trace, TracedModel


@jax.tree_util.register_pytree_node_class
class _Params(Params):
    """Parameters that can be handed whole to a JAX function, such as a solver. Structural ones stay plain values."""

    __slots__ = ("_structure",)

    def __init__(self, values: Mapping[str, Any], structure: Mapping[str, Any]) -> None:
        super().__init__({**structure, **values})
        self._structure = tuple((name, value) for name, value in structure.items() if name not in values)

    def tree_flatten(self) -> tuple[Any, Any]:
        fixed = dict(self._structure)
        return [{name: value for name, value in vars(self).items() if name not in fixed}], self._structure

    @classmethod
    def tree_unflatten(cls, structure: Any, children: Any) -> "_Params":
        return cls(children[0], dict(structure))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Key:
    """A `jax.random` key in the state, as plain words that a batch can hold."""

    words: Any


def _is_key(value: Any) -> bool:
    return isinstance(value, _Key)


def _for_the_model(tree: Any) -> Any:
    def convert(leaf: Any) -> Any:
        return jax.random.wrap_key_data(leaf.words, impl="threefry2x32") if _is_key(leaf) else leaf

    return jax.tree.map(convert, tree, is_leaf=_is_key)


def _named_arrays(values: Any, role: str) -> State:
    """A dict of arrays, with floats in the run's precision."""
    if not isinstance(values, Mapping) or not all(isinstance(name, str) for name in values):
        raise SweepError(f"The model's `{role}` returned {type(values).__name__}. Return a dict, such as {{'N': N}}.")

    def convert(leaf: Any) -> Any:
        try:
            array = jnp.asarray(leaf)
        except (TypeError, ValueError, OverflowError) as error:
            raise SweepError(f"The model's `{role}` returned {leaf!r:.60}. Return only numbers and arrays.") from error
        if jnp.issubdtype(array.dtype, jax.dtypes.prng_key):
            return _Key(jax.random.key_data(array))
        return array.astype(float if jnp.issubdtype(array.dtype, jnp.floating) else array.dtype)

    return jax.tree.map(convert, dict(values))


def _observable(values: State) -> State:
    """Arrays of floats. A list of like parts is one array, and any other container gives one output for each part."""
    found: State = {}
    for name, value in values.items():
        parts = [(path, leaf) for path, leaf in jax.tree.leaves_with_path(value, _is_key) if not _is_key(leaf)]
        if any(jnp.iscomplexobj(leaf) for _, leaf in parts):
            found |= _observable({name: {"real": jax.tree.map(jnp.real, value), "imag": jax.tree.map(jnp.imag, value)}})
            continue
        try:
            found |= {name: jnp.asarray(value, float)} if parts else {}
        except (TypeError, ValueError):
            for path, leaf in parts:
                found[f"{name}_{jax.tree_util.keystr(path, simple=True, separator='_')}"] = leaf.astype(float)
    return found


def _check_shapes(before: State, after: State) -> None:
    for name in sorted({*before, *after}):
        was, now = (jax.tree.map(jnp.shape, each[name]) if name in each else "absent" for each in (before, after))
        if was != now:
            raise SweepError(
                f"The model's state changes shape: {name!r} is {was} after `init` and {now} after `step`. "
                "Return the same names, with the same shapes, from both."
            )


def _passes_through(code: Any) -> dict[Any, Any]:
    """For each value that is just another under a new name, the first of them."""
    same: dict[Any, Any] = {}
    for equation in code.jaxpr.eqns:
        name = equation.primitive.name
        variables = [each for each in equation.invars if not isinstance(each, Literal)]
        numbers = [each.val for each in equation.invars if isinstance(each, Literal)]
        is_neutral = (name, numbers) in (("mul", [1]), ("add", [0]), ("convert_element_type", []), ("copy", []))
        if is_neutral and len(variables) == 1:
            same[equation.outvars[0]] = same.get(variables[0], variables[0])
    return same


class Checked(NamedTuple):
    value: Any
    fault: Any  # the code of one that reached the value; 0 if none did, and None if none can


class System:
    """`values` holds the parameters that are not structural, and what `prepare` made of them with its `fault`."""

    def __init__(self, traced: TracedModel, values: Mapping[str, Any], fault: Any = None) -> None:
        self.traced, self.values, self.fault = traced, dict(values), fault

    @property
    def model(self) -> Model:
        return self.traced.model

    def _trace(self, role: str, function: Callable[..., Any], apply: Callable[..., Any], *arguments: Any) -> Trace:
        """`apply(p, rng, *arguments)` calls the function."""

        def with_params(rng: Any, values: State, *given: Any) -> Any:
            return apply(_Params(_for_the_model(values), self.traced.structure), rng, *_for_the_model(given))

        return self.traced.trace(role, function, with_params, (self.values, *arguments))

    def call(
        self, role: str, function: Callable[..., Any], apply: Callable[..., Any], *arguments: Any, rng: Any = None
    ) -> Checked:
        return Checked(*self._trace(role, function, apply, *arguments)((self.values, *arguments), rng))

    def prepare(self) -> Checked:
        """What the model makes from its parameters before the loop."""
        if (prepare := self.model.prepare) is None:
            return Checked({}, None)
        return self.call("prepare", prepare, lambda p, rng: _named_arrays(call(prepare, p), "prepare"))

    def start(self, rng: Any) -> Checked:
        """The state at time 0, with whole numbers made floats where a step would make them so."""
        if (init := self.model.init) is None:
            return Checked({}, None)
        state, fault = self.call("init", init, lambda p, rng: _named_arrays(call(init, p, rng), "init"), rng=rng)
        while True:
            after = self._step(state).results
            widened = jax.tree.map(lambda a, b: a.astype(jnp.promote_types(a.dtype, b.dtype)), state, after)
            if jax.tree.all(jax.tree.map(lambda a, b: a.dtype == b.dtype, state, widened)):
                return Checked(state, fault)
            state = widened

    def _step(self, state: State) -> Trace:
        step = self.model.step
        assert step

        def apply(p: Params, rng: Any, before: State, t: Any) -> State:
            after = _named_arrays(call(step, before, p, t, rng), "step")
            _check_shapes(state, after)
            return after

        return self._trace("step", step, apply, state, jnp.int32(1))

    def step(self, state: State, t: Any, rng: Any) -> Checked:
        """The state at time t, from that at t - 1."""
        if self.model.step is None:
            return Checked(state, None)
        after, fault = self._step(state)((self.values, state, jnp.asarray(t, jnp.int32)), rng)
        return Checked(jax.tree.map(lambda new, old: new.astype(old.dtype), after, state), fault)

    def constants(self, state: State) -> State:
        """For each array in the state, whether the step only hands it on."""
        if self.model.step is None:
            return {}
        code = self._step(state).code
        same, given = _passes_through(code), code.jaxpr.invars[len(jax.tree.leaves(self.values)) : -1]
        returned = [None if isinstance(each, Literal) else same.get(each, each) for each in code.jaxpr.outvars]
        return jax.tree.unflatten(jax.tree.structure(state), [a is b for a, b in zip(given, returned, strict=True)])

    def outputs(self, state: State) -> Checked:
        """What observers see, as floats."""
        if (outputs := self.model.outputs) is None:
            return Checked(_observable(state), None)

        def apply(p: Params, rng: Any, state: State) -> State:
            return _named_arrays(call(outputs, state, p), "outputs")

        values, fault = self.call("outputs", outputs, apply, state)
        return Checked(_observable(values), fault)

    def measure(self, name: str, state: State) -> Checked:
        function = self.model.measures[name]
        return self.call(
            f"measure {name}", function, lambda p, rng, state: jnp.asarray(call(function, state, p), float), state
        )

    def holds(self, role: str, condition: Callable[..., Any], state: State, *time: Any) -> Checked:
        """The truth of one of the model's conditions."""

        def apply(p: Params, rng: Any, state: State, *time: Any) -> jax.Array:
            answer = call(condition, state, p, *time)
            if answer is None or (truth := jnp.asarray(answer, bool)).shape:
                what = "nothing" if answer is None else f"an array of shape {truth.shape}"
                raise SweepError(
                    f"The model's condition `{name_of(condition)}` gives {what}. Return one true or false; reduce "
                    "an array with .any() or .all()."
                )
            return truth

        return self.call(role, condition, apply, state, *(jnp.asarray(t, jnp.int32) for t in time))


def bind(traced: TracedModel, values: Mapping[str, Any]) -> System:
    """The system of a run with these parameters, prepared."""
    made, fault = System(traced, values).prepare()
    return System(traced, {**values, **made}, fault)


class Watch:
    """Gathers the faults of several calls."""

    def __init__(self, *faults: Any) -> None:
        self.fault = worst(*faults)

    def __call__(self, checked: Checked, unless: Any = False) -> Any:
        if checked.fault is not None:
            self.fault = worst(self.fault, jnp.where(unless, 0, checked.fault))
        return checked.value
