"""A model's drift and noise as traced functions, with what can be read from their code.

A *source* is the model's `diffusion` or one entry of its `common_noise`. Its *amplitudes* multiply its Wiener process.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sweep.kernels.errors import SweepError
from sweep.kernels.model import Model, Params, State
from sweep.kernels.runtime import jaxprs
from sweep.kernels.runtime.dynamics.ode.fixation import computes_complement
from sweep.kernels.runtime.system import Checked, System, reads_time
from sweep.kernels.runtime.tracing.calls import call, explain_jvp_errors
from sweep.kernels.runtime.tracing.contract import broadcast_rates, named_arrays
from sweep.kernels.runtime.tracing.linearity import Degree, degrees_in
from sweep.kernels.runtime.tracing.traces import Trace
from sweep.kernels.runtime.tracing_rng import TracingRng
from sweep.kernels.types import Rates

from .dependence import Dependence, dependence_on

# A drift that is less than this many times the tiny value at which it was found, over one dt, is taken to vanish at 0.
_VANISHING_DRIFT = 2.0**20


class Source(NamedTuple):
    """One source of noise."""

    role: str  # for messages
    function: Rates
    is_common: bool  # whether one Wiener process acts on all elements, and not one on each

    def amplitudes(self, state: State, p: Params, time: jax.Array) -> State:
        """Call the model's function, and broadcast each amplitude to its variable's shape."""
        values = named_arrays(call(self.function, state, p, time), self.role)
        return broadcast_rates(values, state, may_omit=True, role=self.role)


def sources_of(model: Model) -> list[Source]:
    """List a model's sources of noise in the order of their draws, which is not that in which they were written."""
    own = [Source("diffusion", model.diffusion, False)] if model.diffusion else []
    return own + [
        Source(f"common_noise[{name}]", model.common_noise[name], True) for name in sorted(model.common_noise)
    ]


def _noise_induced_drift(source: Source, state: State, p: Params, time: jax.Array, mixed: set[str]) -> State:
    """Return the term that a Stratonovich source adds to the Itô drift: half its derivative along itself."""
    amplitudes = source.amplitudes(state, p, time)
    noisy = {name: state[name] for name in amplitudes}
    if source.is_common:
        _, along_itself = jax.jvp(lambda values: source.amplitudes(state | values, p, time), (noisy,), (amplitudes,))
        return {name: change / 2 for name, change in along_itself.items()}

    def own_derivative(name: str) -> jax.Array:
        def amplitude(value: jax.Array) -> jax.Array:
            return source.amplitudes(state | {name: value}, p, time)[name]

        value = state[name]
        if name in mixed:
            return jnp.diagonal(jax.jacfwd(amplitude)(value).reshape(value.size, value.size)).reshape(value.shape)
        return jax.jvp(amplitude, (value,), (jnp.ones_like(value),))[1]

    return {name: amplitude * own_derivative(name) / 2 for name, amplitude in amplitudes.items()}


def _with_limits_at_bounds(function: Callable[[State], State], state: State, names: list[str], dt: float) -> State:
    """Evaluate a noise-induced drift. Where a square root makes it 0 × ∞ at 0 or 1, take its value just inside."""
    info = jnp.finfo(jnp.result_type(float))
    tiny = float(info.tiny) ** 0.4  # whose square is still in range
    inside = {name: jnp.where(state[name] == 0, tiny, state[name]) for name in names}
    inside = {name: jnp.where(value == 1, 1 - info.eps, value) for name, value in inside.items()}
    limits = jax.lax.stop_gradient(function(state | inside))
    limits = {name: jnp.where(abs(limit) * dt < _VANISHING_DRIFT * tiny, 0, limit) for name, limit in limits.items()}
    return {name: jnp.where(jnp.isfinite(value), value, limits[name]) for name, value in function(state).items()}


@dataclass(frozen=True)
class Equations:
    """One run's stochastic differential equations. `like` is its state, and gives the variables that do not flow."""

    system: System
    like: State

    @property
    def model(self) -> Model:
        return self.system.model

    @cached_property
    def sources(self) -> list[Source]:
        return sources_of(self.model)

    @cached_property
    def noise_trace(self) -> Trace:
        """The trace of every source's amplitudes, as a function of the state and the time."""

        def apply(p: Params, rng: TracingRng, state: State, time: jax.Array) -> list[State]:
            return [source.amplitudes(state, p, time) for source in self.sources]

        role = "noise" if self.model.diffusion else "common noise"  # which tells the two apart in the identity
        return self.system.trace(role, self.sources[0].function, apply, self.like, jnp.zeros((), float))

    @cached_property
    def noisy(self) -> list[str]:
        """The variables that some source acts on."""
        return _only_arrays(sorted(set().union(*self.noise_trace.results)), self.like)

    @cached_property
    def _positions(self) -> State:
        """The position of each of the state's arrays among a trace's arguments."""
        return jax.tree.unflatten(jax.tree.structure(self.like), self.system.positions_of(self.like))

    @cached_property
    def _dependences(self) -> dict[str, list[dict[str, Dependence]]]:
        """For each noisy variable, how each amplitude of each source depends on it."""
        structure = jax.tree.structure(self.noise_trace.results)
        code = self.noise_trace.code
        return {name: jax.tree.unflatten(structure, dependence_on(code, self._positions[name])) for name in self.noisy}

    def own_dependence(self, source: int, name: str) -> Dependence:
        """How a source's amplitude for a variable depends on that same variable."""
        dependence = self._dependences[name][source].get(name, Dependence.none)
        return dependence if self.like[name].size > 1 else min(dependence, Dependence.elementwise)

    def linked(self, source: int) -> list[str]:
        """List the variables between which, or between whose elements, a common source may move individuals."""
        names = sorted(self.noise_trace.results[source]) if self.sources[source].is_common else []

        def reads(name: str, other: str) -> bool:
            if name == other:
                return self.own_dependence(source, name) == Dependence.mixed
            return bool(self._dependences[other][source][name])

        return [name for name in names if any(reads(name, other) or reads(other, name) for other in names)]

    def is_geometric(self, source: int, name: str) -> bool:
        """Whether a source multiplies a variable by a lognormal factor, as in geometric Brownian motion.

        Separate factors would not conserve the total of variables that are linked.
        """
        return self.own_dependence(source, name) == Dependence.proportional and name not in self.linked(source)

    @cached_property
    def is_additive(self) -> bool:
        """Whether no amplitude depends on a noisy variable."""
        return not any(jax.tree.leaves(self._dependences))

    @cached_property
    def geometric(self) -> list[str]:
        """The noisy variables on which every source's noise is geometric."""
        return [name for name in self.noisy if all(self.is_geometric(source, name) for source in self.sources_on(name))]

    @property
    def has_inexact_noise(self) -> bool:
        """Whether the noise is neither all additive nor all geometric."""
        return not self.is_additive and self.geometric != self.noisy

    @cached_property
    def has_cutoffs(self) -> bool:
        """Whether the noise's code compares anything, so that an amplitude may jump."""
        return any(each.primitive.name in ("lt", "le", "gt", "ge") for each in jaxprs.equations(self.noise_trace.code))

    def sources_on(self, name: str) -> list[int]:
        """List the numbers of the sources that act on a variable."""
        return [source for source, names in enumerate(self.noise_trace.results) if name in names]

    @cached_property
    def maybe_bounded(self) -> list[str]:
        """The flowing variables whose noise may vanish at zero: all but those with only additive noise."""
        sources = range(len(self.sources))
        additive = [name for name in self.noisy if not any(self.own_dependence(source, name) for source in sources)]
        return [name for name in self.flowing if name not in additive]

    @cached_property
    def frequencies(self) -> list[str]:
        """The variables x whose noise is computed from 1 - x, and so may vanish at 1."""
        code = self.noise_trace.code
        candidates = [name for name in self.noisy if name in self.maybe_bounded]
        return [name for name in candidates if may_be_a_frequency(code, self._positions[name])]

    @cached_property
    def maybe_fixing(self) -> list[str]:
        """The variables that may come to rest at 1: the frequencies, and any x with no noise whose drift has 1 - x."""
        code = self.drift_trace.code
        quiet = [name for name in self.flowing if name not in self.noisy]
        return self.frequencies + [name for name in quiet if computes_complement(code, self._positions[name])]

    def ito_drift(self, state: State, p: Params, time: jax.Array) -> State:
        """Call the model's `rates`, and add the noise-induced drift if its calculus is Stratonovich's."""
        assert self.model.rates
        rates = named_arrays(call(self.model.rates, state, p, time), "rates")
        drift = broadcast_rates(dict.fromkeys(self.noisy, jnp.zeros(())) | rates, state, self.model.step is not None)
        if self.model.solver.get("calculus") != "stratonovich":
            return drift
        state = state | {name: state[name].astype(float) for name in self.noisy}
        for number, source in enumerate(self.sources):
            mixed = {name for name in self.noisy if self.own_dependence(number, name) == Dependence.mixed}
            induced = partial(_noise_induced_drift, source, p=p, time=time, mixed=mixed)
            with explain_jvp_errors("Stratonovich noise needs"):
                if all(self.is_geometric(number, name) for name in self.noise_trace.results[number]):
                    terms = induced(state)
                else:
                    terms = _with_limits_at_bounds(induced, state, self.noisy, self.model.dt)
            drift |= {name: drift[name] + term for name, term in terms.items()}
        return drift

    @cached_property
    def drift_trace(self) -> Trace:
        """The trace of the Itô drift, as a function of the state and the time."""
        assert self.model.rates
        _ = self._dependences  # traces the noise first, so that one trace is not made within another

        def apply(p: Params, rng: TracingRng, state: State, time: jax.Array) -> State:
            return self.ito_drift(state, p, time)

        return self.system.trace("rates", self.model.rates, apply, self.like, jnp.zeros((), float))

    @cached_property
    def flowing(self) -> list[str]:
        """The variables that have a drift or noise."""
        return _only_arrays(sorted(self.drift_trace.results), self.like)

    @cached_property
    def totals(self) -> list[str]:
        """The variables that only add up something linear in the others, as a catch does, and that nothing reads."""
        codes = self.drift_trace.code, self.noise_trace.code
        degrees = degrees_in(self.drift_trace.code, [self._positions[name] for name in self.flowing])
        return [
            name
            for name, degree in zip(self.flowing, degrees, strict=True)
            if degree <= Degree.linear
            and not any(any(jaxprs.results_depend_on(code, [self._positions[name]])) for code in codes)
        ]

    @cached_property
    def has_elementwise_drift(self) -> bool:
        """Whether no element's drift depends on the time or on another element of its variable, or needs a loop."""
        trace = self.drift_trace
        own = {
            name: dependence_on(trace.code, self._positions[name])[number] for number, name in enumerate(self.flowing)
        }
        is_mixed = any(kind == Dependence.mixed and self.like[name].size > 1 for name, kind in own.items())
        return not (is_mixed or reads_time(trace) or trace.while_loops)

    def drift(self, values: State, time: jax.Array) -> Checked:
        """Evaluate the Itô drift with the flowing variables at `values`."""
        return self.system.run(self.drift_trace, self.like | values, time)

    def amplitudes(self, values: State, time: jax.Array) -> Checked:
        """Evaluate each source's amplitudes with the flowing variables at `values`."""
        return self.system.run(self.noise_trace, self.like | values, time)


def _subtracts_from_one(equation: jaxprs.Equation) -> bool:
    """Whether an operation is 1 - something."""
    if equation.primitive.name != "sub" or jaxprs.variables(equation.invars[:1]):
        return False
    return bool(np.all(equation.invars[0].val == 1))


def may_be_a_frequency(code: jaxprs.Code, position: int) -> bool:
    """Whether the code of some noise may compute 1 - x, where x is its argument at `position`."""
    return any(map(_subtracts_from_one, jaxprs.equations(code))) or computes_complement(code, position)


def _only_arrays(names: list[str], state: State) -> list[str]:
    """Return the names, after checking that each is that of one array."""
    for name in names:
        if not jax.tree_util.all_leaves([state[name]]):
            raise SweepError(f"With noise, each variable that flows is one number or array, and {name!r} is not.")
    return names
