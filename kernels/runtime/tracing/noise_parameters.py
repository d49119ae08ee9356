"""Finding the parameters that set the size of a model's noise, by following each through its jaxprs."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.extend.core import Literal

from sweep.kernels.runtime.jaxprs import Code, Equation, Variable
from sweep.kernels.runtime.tracing_rng import draw_p

from .traces import TracedModel

_RESHAPING = ("broadcast_in_dim", "convert_element_type", "reshape", "squeeze", "slice", "transpose", "neg", "copy")
_PRODUCTS = ("mul", "dot_general")
_SET_BY_THEIR_MEANS = ("poisson", "binomial", "multinomial", "choice", "uniform", "exponential")


class _Dependence(NamedTuple):
    """How one variable of a jaxpr depends on the parameters, when every draw is its mean."""

    sources: frozenset[str] = frozenset()  # the parameters that it depends on
    factors: frozenset[str] = frozenset()  # the parameters to which it is proportional
    is_scaled_normal: bool = False  # whether it is a multiple of a standard normal draw, whose mean is 0


def _sources(values: Iterable[_Dependence]) -> frozenset[str]:
    """Return the parameters that any of these values depends on."""
    return frozenset().union(*(value.sources for value in values))


def _proportional_operands(operation: str, operands: list[_Dependence]) -> list[_Dependence]:
    """Return the operands to which an operation's result is proportional."""
    if operation in _PRODUCTS:
        return operands
    return operands[:1] if operation == "div" else []


@dataclass
class NoiseParameters:
    """The names of a model's parameters, by their role in its noise. `propagate` fills in the fields."""

    in_means: set[str] = field(default_factory=set)  # those that matter even when every draw is its mean
    in_spread: set[str] = field(default_factory=set)  # those that scale or shape a draw
    sds: set[str] = field(default_factory=set)  # those that multiply a normal draw, so their sign is immaterial
    has_free_spread: bool = False  # whether some draw has a spread that its mean does not determine
    # For each use of a draw, the parameters that multiply it. If any of those is 0, that use adds no noise.
    switches: set[frozenset[str]] = field(default_factory=set)

    @property
    def noise_only(self) -> set[str]:
        """The parameters that have no effect when draws are replaced by their means."""
        return self.in_spread - self.in_means

    def _record_draw(self, method: str, inputs: list[_Dependence]) -> _Dependence:
        """Record the parameters that set a draw's spread, and return the dependence of the draw's mean."""
        self.has_free_spread |= method not in _SET_BY_THEIR_MEANS
        if method != "normal":
            self.switches.add(frozenset())
        if method in ("negative_binomial", "multivariate_normal"):
            self.in_spread |= inputs.pop().sources  # k, or the covariance
        sources = _sources(inputs)
        if method in ("gamma", "beta"):
            self.in_spread |= sources
        return _Dependence(sources, is_scaled_normal=method == "normal")

    def _record_uses(self, values: Iterable[_Dependence]) -> None:
        """Record the parameters that multiply each normal draw among these values, as one set in `switches`.

        Setting any one of them to 0 switches off that use of the draw.
        """
        self.switches |= {value.factors for value in values if value.is_scaled_normal}

    def _propagate_equation(self, equation: Equation, inputs: list[_Dependence]) -> _Dependence:
        """Return the dependence of an equation's results, and record any parameters that scale a draw there."""
        name = equation.primitive.name
        sources = _sources(inputs)
        is_condition = all(result.aval.dtype == jnp.bool_ for result in equation.outvars)  # as in `noise > 0`
        if name in _RESHAPING and not is_condition:
            return inputs[0]
        scaled = [] if is_condition else _proportional_operands(name, inputs)
        self._record_uses(inputs[len(scaled) :])
        if equation.primitive is draw_p:
            return self._record_draw(equation.params["method"], inputs)
        if is_condition:
            return _Dependence()
        factors = frozenset().union(*(value.factors for value in scaled))
        if any(value.is_scaled_normal for value in scaled):  # a normal draw, which the other factors scale
            self.in_spread |= sources
            self.sds |= factors
            return _Dependence(factors=factors, is_scaled_normal=True)
        return _Dependence(sources, factors)

    def propagate(self, code: Code, arguments: list[_Dependence]) -> list[_Dependence]:
        """Follow the parameters through a jaxpr, recording their roles, and return the dependence of each result."""
        values = dict(zip(code.jaxpr.invars, arguments, strict=True))

        def read(variables: Sequence[Variable]) -> list[_Dependence]:
            return [
                _Dependence() if isinstance(name, Literal) else values.get(name, _Dependence()) for name in variables
            ]

        for equation in code.jaxpr.eqns:
            values |= dict.fromkeys(equation.outvars, self._propagate_equation(equation, read(equation.invars)))
        results = read(code.jaxpr.outvars)
        self._record_uses(results)
        return results


def find_noise_parameters(traced: TracedModel) -> NoiseParameters:
    """Classify a model's parameters by their role in its noise, from the functions that have been traced so far."""
    noise = NoiseParameters()
    prepared = dict[str, _Dependence]()
    for role, treedef, trace in sorted(traced.by_role, key=lambda entry: entry[0] != "prepare"):
        # The parameters are every function's first argument. This finds their positions among its inputs.
        params = jax.tree.unflatten(treedef, range(treedef.num_leaves))[0]
        arguments = [_Dependence()] * treedef.num_leaves
        for name, positions in params.items():
            for position in jax.tree.leaves(positions):
                arguments[position] = prepared.get(name, _Dependence(frozenset([name]), frozenset([name])))
        results = noise.propagate(trace.code, arguments)
        if role == "prepare":
            positions = jax.tree.unflatten(jax.tree.structure(trace.results), range(len(results)))
            for name, result_positions in positions.items():
                parts = [results[position] for position in jax.tree.leaves(result_positions)]
                prepared[name] = parts[0] if len(parts) == 1 else _Dependence(_sources(parts))
        elif not role.startswith("likelihood"):
            noise.in_means |= _sources(results)
    return noise
