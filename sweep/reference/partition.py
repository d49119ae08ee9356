"""The growth rates of an invader and of the residents in the scenarios of a partition, one step at a time.

In continuous time, SciPy first solves the community over each step, and each scenario then reads those solutions.
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from scipy.integrate import quad_vec

from sweep.kernels.draws import Rng
from sweep.kernels.elements import locate, locate_param
from sweep.kernels.model import Params, State
from sweep.kernels.runtime.observers.partition import Partition, Scenarios
from sweep.kernels.runtime.observers.partition.scenarios import AT_MEAN, ORIGINAL_ORDER
from sweep.kernels.runtime.trees import fill_nones, with_nones_of

from . import stepping
from .observers import step_perturbation
from .rates import Solution, solve
from .run import ReferenceRun

_MIN_STEPS = 4  # solver steps in a dt, since SciPy is not told where a shuffled quantity jumps
_FINE_STEPS = 256  # the same, in the last trials before a mismatch is reported
_STRUCTURE_ATOL = 1e-16

Keys = tuple[str, ...]  # names of variables, parameters or their elements, such as "n[egg]"


def _base_name(key: str) -> str:
    """Return the name of the variable or parameter in a key, without any index: "n" for "n[egg]"."""
    return key.partition("[")[0]


def _float_leaves(state: State) -> State:
    """Return the state with None in place of each array that is not of floats."""
    return jax.tree.map(lambda x: x if jnp.issubdtype(jnp.result_type(x), jnp.floating) else None, state)


def _as_vector(state: State) -> np.ndarray:
    """Concatenate the state's floating-point arrays into one vector."""
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(_float_leaves(state))])


@dataclass(frozen=True)
class Community:
    """The recorded run of the residents, without the invader. A `row` is the index of a step, counted from 0."""

    run: ReferenceRun
    starts: list[State]  # the state at the start of each step
    since: int  # the first step that counts towards growth rates and means

    @property
    def is_continuous(self) -> bool:
        return bool(self.run.model.rates or self.run.model.transitions)

    def _rates(self, t: int) -> Callable[..., State]:
        """Return the rates in step t, as a function of the state and the time."""
        return stepping.compile_rates(self.run, "rates", partial(stepping.model_rates, self.run.model), t)

    def _solve(self, state: State, t: int) -> Solution:
        """Solve the community's equations over step t, from `state`."""
        return stepping.solve_over_step(self.run, self._rates(t), self.run.reset_counts(state), t)

    @cached_property
    def _solutions(self) -> list[Solution]:
        """The solution over each step."""
        return [self._solve(state, row + 1) for row, state in enumerate(self.starts)]

    @cached_property
    def _ends(self) -> list[State]:
        """The state at the end of each step's continuous time, before the model's `step` is applied."""
        return [solution((row + 1) * self.run.model.dt) for row, solution in enumerate(self._solutions)]

    @cached_property
    def flowing(self) -> set[str]:
        """The names of the variables that change in continuous time, apart from counts of transitions."""
        if not self.is_continuous:
            return set()
        rates = self._rates(1)(self.starts[0], jnp.zeros(()))
        return {name for name, rate in rates.items() if rate is not None} - set(self.run.model._counts)

    def state(self, row: int, fraction: float = 1.0) -> State:
        """Return the state at a fraction of the way through a step's continuous time.

        A count of transitions has its value for the whole step. In discrete time, this is the state at the start of the
        step.
        """
        if not self.is_continuous:
            return self.starts[row]
        within = self._solutions[row]((row + fraction) * self.run.model.dt)
        return self._ends[row] | {name: within[name] for name in self.flowing}

    def positions(self, keys: Keys) -> np.ndarray:
        """Return the indices of variables or elements in the vector of the state's floats. Parameters are skipped."""
        first = self.starts[0]
        shapes = {name: np.shape(x) if hasattr(x, "shape") else () for name, x in first.items()}
        mask = jax.tree.map(np.zeros_like, first)
        for key in filter(self.is_in_the_state, keys):
            name, index = locate(self.run.model, key, shapes, "state variable")
            for leaf in jax.tree.leaves(mask[name]):
                leaf[index] = 1
        return np.flatnonzero(_as_vector(mask))

    def is_in_the_state(self, key: str) -> bool:
        """Whether `key` names a state variable or one of its elements, and not a parameter."""
        return _base_name(key) in self.starts[0]

    def parameter(self, key: str, row: int) -> np.ndarray:
        """Return the value of a parameter, or of one of its elements, in a step."""
        name, index = locate_param(self.run.model, key)
        return np.asarray(self.run.values(row)[name])[index]

    @property
    def counted_rows(self) -> range:
        """The steps that count towards growth rates and means."""
        return range(self.since, len(self.starts))

    @cached_property
    def means(self) -> np.ndarray:
        """The time average of each of the state's floats, over the counted steps."""

        def mean_over_steps(fraction: float) -> np.ndarray:
            return np.mean([_as_vector(self.state(row, fraction)) for row in self.counted_rows], 0, float)

        if not self.is_continuous:
            return mean_over_steps(1.0)
        sizes = np.max([abs(mean_over_steps(fraction)) for fraction in (0, 0.5, 1)], 0)
        sizes[sizes == 0] = 1
        breaks = np.linspace(0, 1, _FINE_STEPS if self.run.rounding.uses_fine_grids else 3)
        scaled_means, _ = quad_vec(
            lambda fraction: mean_over_steps(fraction) / sizes, 0, 1, 1e-6, 1e-6, points=breaks, limit=50
        )
        return scaled_means * sizes


@dataclass(frozen=True)
class Scenario:
    """A replay of the community in which each quantity is left unchanged, held at its mean or shuffled in time."""

    community: Community
    quantities: tuple[Keys, ...]
    scenarios: Scenarios
    orders: tuple[int, ...]  # for each quantity: the index of its shuffle, or a code for unchanged or at its mean

    @cached_property
    def _positions(self) -> list[np.ndarray]:
        """The indices of each quantity in the vector of the state's floats."""
        return [self.community.positions(keys) for keys in self.quantities]

    def _offset(self, number: int, row: int) -> float:
        """Return the fraction of a step by which quantity `number` is shifted. It is 0 unless the quantity flows."""
        flows = any(_base_name(key) in self.community.flowing for key in self.quantities[number])
        return self.scenarios.shifts.offsets[max(self.orders[number], 0), row] if flows else 0.0

    def pieces(self, row: int) -> list[tuple[float, float]]:
        """Split a step into intervals, as fractions of it, in which each quantity comes from one recorded step."""
        cuts = {0.0, 1.0, *(1 - self._offset(number, row) for number in range(len(self.orders)))}
        return list(itertools.pairwise(sorted(cuts)))

    def _source(self, number: int, row: int, within: float | None) -> tuple[int, float]:
        """Return the recorded step from which quantity `number` is read, and the shift to add to the fraction.

        `within` is a fraction inside one of the step's `pieces`, or None for the model's discrete `step`.
        """
        order = self.orders[number]
        offset = 0.0 if within is None else self._offset(number, row)
        if within is not None and within + offset > 1:
            return int(self.scenarios.shifts.following[order, row]), offset - 1
        return int(self.scenarios.orders[order, row]), offset

    def state(self, row: int, within: float | None = None, fraction: float = 1.0) -> State:
        """Return the scenario's state at a fraction of the way through a step. `within` is as for `_source`."""
        community = self.community
        recorded = community.state(row, fraction)
        vector = _as_vector(recorded)
        for number, positions in enumerate(self._positions):
            if self.orders[number] == AT_MEAN:
                vector[positions] = community.means[positions]
            elif self.orders[number] != ORIGINAL_ORDER and len(positions):
                source_row, shift = self._source(number, row, within)
                vector[positions] = _as_vector(community.state(source_row, fraction + shift))[positions]
        leaves, layout = jax.tree.flatten(_float_leaves(recorded))
        parts = np.split(vector, np.cumsum([np.size(leaf) for leaf in leaves])[:-1])
        floats = [part.reshape(np.shape(leaf)) for part, leaf in zip(parts, leaves, strict=True)]
        return fill_nones(jax.tree.unflatten(layout, floats), recorded)

    def run(self, row: int, within: float | None = None) -> ReferenceRun:
        """Return the run with each parameter among the quantities fixed at the scenario's value for this step."""
        community = self.community
        params = dict(community.run.params)
        for number, keys in enumerate(self.quantities):
            for key in itertools.filterfalse(community.is_in_the_state, keys):
                params = {name: value for name, value in params.items() if not name.startswith(f"{key}[")}
                if self.orders[number] == AT_MEAN:
                    params[key] = np.mean([community.parameter(key, step) for step in community.counted_rows], 0, float)
                else:
                    params[key] = community.parameter(key, self._source(number, row, within)[0])
        return replace(community.run, params=params)


VectorMap = Callable[[jax.Array], jax.Array]  # the model's rates or step, on the state's floats as a vector


@dataclass(frozen=True)
class Species:
    """The invader or one resident, as the stages whose growth is measured."""

    keys: Keys
    positions: tuple[int, ...]  # the indices of its stages in the vector of the state's floats
    competing: tuple[int, ...] = ()  # the stages whose sum a scenario sets. The invader has none.
    density: float = 0.0  # the invader's total density, at which the model is linearised

    def project(self, change: VectorMap, floats: jax.Array, structure: jax.Array, units: jax.Array) -> jax.Array:
        """Apply the rates or the step (`change`) to a stage structure, whose stages are measured in `units`.

        For the invader, whose units are 1, this is a Jacobian-vector product. A resident's structure is scaled to the
        abundance in `floats`, passed through `change`, and scaled back.
        """
        positions = np.array(self.positions)
        numbers = structure * units
        if not self.competing:
            if self.density:
                floats = floats.at[positions].set(self.density * (abs(numbers) / abs(numbers).sum()))
            _, grown = jax.jvp(change, (floats,), (jnp.zeros_like(floats).at[positions].set(numbers),))
            return grown[positions]
        competing = np.array(self.competing)
        target_total, current_total = floats[positions][competing].sum(), numbers[competing].sum()
        factor = jnp.where(
            (target_total == 0) | (current_total == 0),
            floats[positions].sum() / numbers.sum(),
            target_total / current_total,
        )
        return change(floats.at[positions].set(factor * numbers))[positions] / factor / units

    def project_model(
        self,
        function: Callable[..., State],
        p: Params,
        rng: Rng,
        state: State,
        structure: jax.Array,
        units: jax.Array,
        time: jax.Array,
    ) -> jax.Array:
        """Apply `project` to `function(p, rng, state, time)`, which is the model's rates or its step."""
        floats, unravel = ravel_pytree(_float_leaves(state))

        def change(vector: jax.Array) -> jax.Array:
            changed = fill_nones(unravel(vector), state)
            changed = state | {name: changed[name] for name in map(_base_name, self.keys)}  # the rest has no tangent
            result = stepping.with_one_sided_derivatives(lambda: function(p, rng, changed, time))
            filled = fill_nones(result, jax.tree.map(jnp.zeros_like, state))
            return ravel_pytree(with_nones_of(_float_leaves(state), filled))[0].astype(vector.dtype)

        return self.project(change, floats, structure, units)


def _integrate_piece(
    scenario: Scenario, species: Species, units: np.ndarray, structure: np.ndarray, row: int, piece: tuple[float, float]
) -> tuple[np.ndarray, float]:
    """Integrate a stage structure over one piece of a step. Returns its final value and the log of its growth."""
    within = sum(piece) / 2
    run = scenario.run(row, within)
    model = run.model

    def rates(p: Params, rng: Rng, units: jax.Array, values: State, time: jax.Array, state: State) -> State:
        current = values["structure"]
        change = species.project_model(partial(stepping.model_rates, model), p, rng, state, current, units, time)
        rate = current @ change / (current @ current)
        return {"structure": change - rate * current, "log": rate}

    bound = partial(run.compile(f"rates of {species}", rates), run.values(row), None, 0, units)
    longest = model.dt / (_FINE_STEPS if run.rounding.uses_fine_grids else _MIN_STEPS)
    options = {**model.solver, "atol": _STRUCTURE_ATOL, "max_step": min(model.solver.get("max_step", np.inf), longest)}
    start = {"structure": structure, "log": np.ones((), structure.dtype)}  # from 1, so that `rtol` bounds its error
    span = (row + piece[0]) * model.dt, (row + piece[1]) * model.dt

    def state_at(time: float) -> tuple[State]:
        return (scenario.state(row, within, time / model.dt - row),)

    end = solve(bound, start, span, options, run.rounding, state_at)(span[1])
    return end["structure"], float(end["log"]) - 1


def _growth_rate(scenario: Scenario, species: Species, first: np.ndarray, units: np.ndarray) -> float:
    """Return a species' mean log growth per step in a scenario, starting from the stage structure `first`."""
    community = scenario.community
    model = community.run.model
    precision = jnp.result_type(float)
    structure = first = (first / np.linalg.norm(first)).astype(precision)
    units = units.astype(precision)
    logs = np.zeros(len(community.starts))
    for row in range(len(logs)):
        for piece in scenario.pieces(row) if community.is_continuous else ():
            structure, log = _integrate_piece(scenario, species, units, structure, row, piece)
            logs[row] += log
        if model.step:
            step = partial(species.project_model, partial(stepping.model_step, model))
            arguments = scenario.state(row), structure, units, np.int32(row + 1)
            structure = scenario.run(row).call(f"step of {species}", step, row, *arguments)
        length = np.linalg.norm(structure.astype(float))
        logs[row] += np.log(length)
        structure = first if length == 0 else (structure / length).astype(precision)
    return float(logs[community.since :].mean())


def _run_invasion(
    observer: Partition, run: ReferenceRun, first: State, direction: State, density: float
) -> tuple[float, Community]:
    """Return the invader's mean log growth per step in the unaltered run, and the community that it meets."""
    starts = [first]
    logs = []
    for t in range(1, observer.scenarios.steps + 1):
        after, grown = step_perturbation(observer.invasion, run, starts[-1], direction, t, density)
        length = np.sqrt(sum(np.sum(np.square(leaf)) for leaf in jax.tree.leaves(grown)))
        if length > 0:
            direction = jax.tree.map(lambda leaf, length=length: leaf / length, grown)
        logs.append(np.log(length))
        starts.append(after)
    since = observer.invasion.since
    return float(np.mean(logs[since:])), Community(run, starts[:-1], since)


def _resident_rates(observer: Partition, community: Community, stages: Keys, numbers: list[int]) -> list[float]:
    """Return a resident's growth rate in each of the scenarios `numbers`, where -1 is the unaltered run."""
    positions = community.positions(stages)
    is_listed = np.isin(positions, community.positions(sum(observer.quantities, ())))
    competing = np.flatnonzero(is_listed) if is_listed.any() else np.arange(len(positions))
    species = Species(stages, tuple(positions.tolist()), tuple(competing.tolist()))
    units = abs(community.means[positions])
    units[units == 0] = units.max() or 1
    scenarios = observer.resident_scenarios
    listed = [*scenarios.listed, scenarios.unaltered]
    chosen = [Scenario(community, observer.quantities, scenarios, listed[number].orders) for number in numbers]
    return [_growth_rate(scenario, species, np.ones(len(positions)), units) for scenario in chosen]


def partition_rates(
    observer: Partition, run: ReferenceRun, first: State, direction: State, density: float, numbers: list[int]
) -> list[list[float]]:
    """Return the growth rates per step of the invader and then of each resident.

    Each species has a list: its rate in the unaltered run, and then in each of the scenarios `numbers`. `first` is the
    residents' initial state, and `direction` is the invader's initial structure.
    """
    invasion_rate, community = _run_invasion(observer, run, first, direction, density)
    positions = community.positions(observer.invasion.variables)
    structure = _as_vector(fill_nones(direction, jax.tree.map(np.zeros_like, first)))[positions]
    invader = Species(observer.invasion.variables, tuple(positions.tolist()), density=density)
    rates = [invasion_rate]
    for number in numbers:
        orders = observer.scenarios.listed[number].orders
        scenario = Scenario(community, observer.quantities, observer.scenarios, orders)
        rates.append(_growth_rate(scenario, invader, structure, np.ones(len(positions))))
    resident_rates = [_resident_rates(observer, community, stages, [-1, *numbers]) for stages in observer.residents]
    return [rates, *resident_rates]
