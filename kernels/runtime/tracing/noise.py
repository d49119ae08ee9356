"""Which of a model's parameters set the size of its noise, found by following each through the traced code."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.extend.core import Literal

from sweep.kernels.runtime.noting import draw_p

from .traces import TracedModel

_RESHAPING = ("broadcast_in_dim", "convert_element_type", "reshape", "squeeze", "slice", "transpose", "neg", "copy")
_PRODUCTS = ("mul", "dot_general")
_SET_BY_THEIR_MEANS = ("poisson", "binomial", "multinomial", "choice", "uniform", "exponential")


class _Value(NamedTuple):
    """Of one variable in the code, when every draw is its mean."""

    sources: frozenset[str] = frozenset()  # the parameters that it depends on
    factors: frozenset[str] = frozenset()  # those to which it is proportional
    is_zero: bool = False


@dataclass
class Noise:
    in_means: set[str] = field(default_factory=set)
    in_spread: set[str] = field(default_factory=set)  # which scale or shape a draw
    sds: set[str] = field(default_factory=set)  # which multiply a normal draw, so that their sign means nothing
    is_arbitrary: bool = False  # whether some draw has a spread that its mean does not settle

    @property
    def only(self) -> set[str]:
        """The parameters that have no effect when draws are replaced by their means."""
        return self.in_spread - self.in_means

    def _draw(self, method: str, given: list[_Value]) -> _Value:
        self.is_arbitrary |= method not in _SET_BY_THEIR_MEANS
        if method in ("negative_binomial", "multivariate_normal"):
            self.in_spread |= given.pop().sources
        sources = frozenset().union(*(each.sources for each in given))
        self.in_spread |= sources if method in ("gamma", "beta") else set()
        return _Value(sources, is_zero=method == "normal")

    def _result(self, equation: Any, given: list[_Value]) -> _Value:
        name = equation.primitive.name
        sources = frozenset().union(*(each.sources for each in given))
        if equation.primitive is draw_p:
            return self._draw(equation.params["method"], given)
        if all(each.aval.dtype == jnp.bool_ for each in equation.outvars):  # a switch, as in `noise > 0`
            return _Value()
        if name in _RESHAPING:
            return given[0]
        scaled = given if name in _PRODUCTS else given[:1] if name == "div" else []
        factors = frozenset().union(*(each.factors for each in scaled))
        if any(each.is_zero for each in scaled):
            self.in_spread |= sources
            self.sds |= factors
            return _Value(is_zero=True)
        return _Value(sources, factors)

    def follow(self, code: Any, arguments: list[_Value]) -> list[_Value]:
        values = dict(zip(code.jaxpr.invars, arguments, strict=True))

        def read(variables: Any) -> list[_Value]:
            return [_Value() if isinstance(each, Literal) else values.get(each, _Value()) for each in variables]

        for equation in code.jaxpr.eqns:
            values |= dict.fromkeys(equation.outvars, self._result(equation, read(equation.invars)))
        return read(code.jaxpr.outvars)


def noise_of(traced: TracedModel) -> Noise:
    """From the functions that have been traced so far."""
    noise = Noise()
    prepared = dict[str, _Value]()
    for role, layout, trace in sorted(traced.by_role, key=lambda each: each[0] != "prepare"):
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
                prepared[name] = parts[0] if len(parts) == 1 else _Value(frozenset().union(*(x.sources for x in parts)))
        elif not role.startswith("likelihood"):
            noise.in_means.update(*(each.sources for each in results))
    return noise
