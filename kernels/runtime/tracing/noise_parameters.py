"""Which of a model's parameters set the size of its noise, found by following each through the traced code."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.extend.core import Literal

from sweep.kernels.runtime.tracing_rng import draw_p

from .traces import TracedModel

_RESHAPING = ("broadcast_in_dim", "convert_element_type", "reshape", "squeeze", "slice", "transpose", "neg", "copy")
_PRODUCTS = ("mul", "dot_general")
_SET_BY_THEIR_MEANS = ("poisson", "binomial", "multinomial", "choice", "uniform", "exponential")


class _Value(NamedTuple):
    """Of one variable in the code, when every draw is its mean."""

    sources: frozenset[str] = frozenset()  # the parameters that it depends on
    factors: frozenset[str] = frozenset()  # those to which it is proportional
    is_zero: bool = False


def _sources(values: Iterable[_Value]) -> frozenset[str]:
    return frozenset().union(*(value.sources for value in values))


def _multiplied(operation: str, operands: list[_Value]) -> list[_Value]:
    """The operands to which an operation's result is proportional."""
    if operation in _PRODUCTS:
        return operands
    return operands[:1] if operation == "div" else []


@dataclass
class Noise:
    """The names of parameters, by what they do."""

    in_means: set[str] = field(default_factory=set)  # which matter even when every draw is its mean
    in_spread: set[str] = field(default_factory=set)  # which scale or shape a draw
    sds: set[str] = field(default_factory=set)  # which multiply a normal draw, so that their sign means nothing
    is_arbitrary: bool = False  # whether some draw has a spread that its mean does not settle
    # For each use of a draw, the parameters that multiply it. If any of those is 0, that use adds no noise.
    switches: set[frozenset[str]] = field(default_factory=set)

    @property
    def only(self) -> set[str]:
        """The parameters that have no effect when draws are replaced by their means."""
        return self.in_spread - self.in_means

    def _draw(self, method: str, given: list[_Value]) -> _Value:
        self.is_arbitrary |= method not in _SET_BY_THEIR_MEANS
        if method != "normal":
            self.switches.add(frozenset())
        if method in ("negative_binomial", "multivariate_normal"):
            self.in_spread |= given.pop().sources  # k, or the covariance
        sources = _sources(given)
        if method in ("gamma", "beta"):
            self.in_spread |= sources
        return _Value(sources, is_zero=method == "normal")

    def _use(self, values: Iterable[_Value]) -> None:
        self.switches |= {value.factors for value in values if value.is_zero}

    def _result(self, equation: Any, given: list[_Value]) -> _Value:
        name = equation.primitive.name
        sources = _sources(given)
        is_a_switch = all(result.aval.dtype == jnp.bool_ for result in equation.outvars)  # as in `noise > 0`
        if name in _RESHAPING and not is_a_switch:
            return given[0]
        scaled = [] if is_a_switch else _multiplied(name, given)
        self._use(given[len(scaled) :])
        if equation.primitive is draw_p:
            return self._draw(equation.params["method"], given)
        if is_a_switch:
            return _Value()
        factors = frozenset().union(*(value.factors for value in scaled))
        if any(value.is_zero for value in scaled):  # a normal draw, which the other factors scale
            self.in_spread |= sources
            self.sds |= factors
            return _Value(factors=factors, is_zero=True)
        return _Value(sources, factors)

    def follow(self, code: Any, arguments: list[_Value]) -> list[_Value]:
        values = dict(zip(code.jaxpr.invars, arguments, strict=True))

        def read(variables: Any) -> list[_Value]:
            return [_Value() if isinstance(name, Literal) else values.get(name, _Value()) for name in variables]

        for equation in code.jaxpr.eqns:
            values |= dict.fromkeys(equation.outvars, self._result(equation, read(equation.invars)))
        results = read(code.jaxpr.outvars)
        self._use(results)
        return results


def noise_of(traced: TracedModel) -> Noise:
    """From the functions that have been traced so far."""
    noise = Noise()
    prepared = dict[str, _Value]()
    for role, layout, trace in sorted(traced.by_role, key=lambda entry: entry[0] != "prepare"):
        # The parameters are every function's first argument. This finds their places among its inputs.
        params = jax.tree.unflatten(layout, range(layout.num_leaves))[0]
        arguments = [_Value()] * layout.num_leaves
        for name, places in params.items():
            for place in jax.tree.leaves(places):
                arguments[place] = prepared.get(name, _Value(frozenset([name]), frozenset([name])))
        results = noise.follow(trace.code, arguments)
        if role == "prepare":
            places = jax.tree.unflatten(jax.tree.structure(trace.results), range(len(results)))
            for name, own in places.items():
                parts = [results[place] for place in jax.tree.leaves(own)]
                prepared[name] = parts[0] if len(parts) == 1 else _Value(_sources(parts))
        elif not role.startswith("likelihood"):
            noise.in_means |= _sources(results)
    return noise
