"""The growth of an invader and of the residents in the scenarios of a partition, a step at a time.

In continuous time, SciPy first solves the community over each step. A scenario reads those solutions as it needs.
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from scipy.integrate import quad_vec

from sweep.kernels.draws import Rng
from sweep.kernels.elements import locate, locate_param
from sweep.kernels.model import Params, State
from sweep.kernels.runtime.observers.partition import Partition, Scenarios
from sweep.kernels.runtime.observers.partition.scenarios import AS_IT_CAME, AT_ITS_MEAN
from sweep.kernels.runtime.trees import fill_holes, with_holes_of

from . import stepping
from .observers import disturb
from .rates import Solution, solve
from .run import PlainRun

_FEWEST_STEPS = 4  # of SciPy's, in a dt. It is not told of the seasons in a shuffled quantity.
_CLOSE_STEPS = 256  # the same, before a difference is believed
_STRUCTURE_ATOL = 1e-16

Keys = tuple[str, ...]


def _name_in(key: str) -> str:
    """The variable or parameter, in a key that may name one of its elements."""
    return key.partition("[")[0]


def _floats(state: State) -> State:
    return jax.tree.map(lambda x: x if jnp.issubdtype(jnp.result_type(x), jnp.floating) else None, state)


def _as_vector(state: State) -> np.ndarray:
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(_floats(state))])


@dataclass(frozen=True)
class Community:
    """A run without its invader. Its steps are counted from 0."""

    run: PlainRun
    starts: list[State]
    since: int

    @property
    def is_continuous(self) -> bool:
        return bool(self.run.model.rates or self.run.model.transitions)

    def _rates(self, t: int) -> Callable[..., State]:
        return stepping._bound(self.run, "rates", partial(stepping._rates, self.run.model), t)

    def _solve(self, state: State, t: int) -> Solution:
        return stepping._solve(self.run, self._rates(t), self.run.at_rest(state), t)

    @cached_property
    def _solutions(self) -> list[Solution]:
        return [self._solve(state, row + 1) for row, state in enumerate(self.starts)]

    @cached_property
    def _ends(self) -> list[State]:
        return [solution((row + 1) * self.run.model.dt) for row, solution in enumerate(self._solutions)]

    @cached_property
    def flowing(self) -> set[str]:
        if not self.is_continuous:
            return set()
        rates = self._rates(1)(self.starts[0], jnp.zeros(()))
        return {name for name, rate in rates.items() if rate is not None} - set(self.run.model._counts)

    def state(self, row: int, share: float = 1.0) -> State:
        """The state after a share of a step's continuous time. A count of transitions is that of the whole step."""
        if not self.is_continuous:
            return self.starts[row]
        within = self._solutions[row]((row + share) * self.run.model.dt)
        return self._ends[row] | {name: within[name] for name in self.flowing}

    def positions(self, keys: Keys) -> np.ndarray:
        """Where some variables or elements lie among the state's floats. Parameters are left out."""
        first = self.starts[0]
        shapes = {name: np.shape(x) if hasattr(x, "shape") else () for name, x in first.items()}
        marks = jax.tree.map(np.zeros_like, first)
        for key in filter(self.is_in_the_state, keys):
            name, at = locate(self.run.model, key, shapes, "state variable")
            for leaf in jax.tree.leaves(marks[name]):
                leaf[at] = 1
        return np.flatnonzero(_as_vector(marks))

    def is_in_the_state(self, key: str) -> bool:
        return _name_in(key) in self.starts[0]

    def parameter(self, key: str, row: int) -> np.ndarray:
        name, at = locate_param(self.run.model, key)
        return np.asarray(self.run.values(row)[name])[at]

    @property
    def counted(self) -> range:
        return range(self.since, len(self.starts))

    @cached_property
    def means(self) -> np.ndarray:
        """The mean of each of the state's floats, over the time that counts."""

        def over_the_steps(share: float) -> np.ndarray:
            return np.mean([_as_vector(self.state(row, share)) for row in self.counted], 0, float)

        if not self.is_continuous:
            return over_the_steps(1.0)
        sizes = np.max([abs(over_the_steps(share)) for share in (0, 0.5, 1)], 0)
        sizes[sizes == 0] = 1
        breaks = np.linspace(0, 1, _CLOSE_STEPS if self.run.rounding.is_last_resort else 3)
        in_sizes, _ = quad_vec(lambda share: over_the_steps(share) / sizes, 0, 1, 1e-6, 1e-6, points=breaks, limit=50)
        return in_sizes * sizes


@dataclass(frozen=True)
class Scenario:
    community: Community
    quantities: tuple[Keys, ...]
    scenarios: Scenarios
    orders: tuple[int, ...]  # of each quantity

    @cached_property
    def _positions(self) -> list[np.ndarray]:
        return [self.community.positions(keys) for keys in self.quantities]

    def _offset(self, number: int, row: int) -> float:
        flows = any(_name_in(key) in self.community.flowing for key in self.quantities[number])
        return self.scenarios.shifts.offsets[max(self.orders[number], 0), row] if flows else 0.0

    def pieces(self, row: int) -> list[tuple[float, float]]:
        """The shares of a step between which each quantity is read from one recorded step."""
        cuts = {0.0, 1.0, *(1 - self._offset(number, row) for number in range(len(self.orders)))}
        return list(itertools.pairwise(sorted(cuts)))

    def _source(self, number: int, row: int, within: float | None) -> tuple[int, float]:
        """The recorded step of a quantity, and its lead in that, `within` a piece or else for the model's `step`."""
        order = self.orders[number]
        offset = 0.0 if within is None else self._offset(number, row)
        if within is not None and within + offset > 1:
            return int(self.scenarios.shifts.following[order, row]), offset - 1
        return int(self.scenarios.orders[order, row]), offset

    def state(self, row: int, within: float | None = None, share: float = 1.0) -> State:
        community = self.community
        as_it_came = community.state(row, share)
        vector = _as_vector(as_it_came)
        for number, positions in enumerate(self._positions):
            if self.orders[number] == AT_ITS_MEAN:
                vector[positions] = community.means[positions]
            elif self.orders[number] != AS_IT_CAME and len(positions):
                own_row, lead = self._source(number, row, within)
                vector[positions] = _as_vector(community.state(own_row, share + lead))[positions]
        leaves, layout = jax.tree.flatten(_floats(as_it_came))
        parts = np.split(vector, np.cumsum([np.size(leaf) for leaf in leaves])[:-1])
        floats = [part.reshape(np.shape(leaf)) for part, leaf in zip(parts, leaves, strict=True)]
        return fill_holes(jax.tree.unflatten(layout, floats), as_it_came)

    def run(self, row: int, within: float | None = None) -> PlainRun:
        """The run, with each parameter that is listed fixed at its value in this step."""
        community = self.community
        given = dict(community.run.given)
        for number, keys in enumerate(self.quantities):
            for key in itertools.filterfalse(community.is_in_the_state, keys):
                given = {own: value for own, value in given.items() if not own.startswith(f"{key}[")}
                if self.orders[number] == AT_ITS_MEAN:
                    given[key] = np.mean([community.parameter(key, own) for own in community.counted], 0, float)
                else:
                    given[key] = community.parameter(key, self._source(number, row, within)[0])
        return replace(community.run, given=given)


Change = Callable[[jax.Array], jax.Array]  # of the state's floats, as a vector


@dataclass(frozen=True)
class Species:
    keys: Keys
    positions: tuple[int, ...]  # of its stages, among the state's floats
    competing: tuple[int, ...] = ()  # the stages whose sum a scenario sets. The invader has none.
    density: float = 0.0  # of the invader

    def project(self, change: Change, floats: jax.Array, structure: jax.Array, units: jax.Array) -> jax.Array:
        """What the rates or the step make of a structure, whose stages are in some units."""
        positions = np.array(self.positions)
        numbers = structure * units
        if not self.competing:
            if self.density:
                floats = floats.at[positions].set(self.density * (abs(numbers) / abs(numbers).sum()))
            _, grown = jax.jvp(change, (floats,), (jnp.zeros_like(floats).at[positions].set(numbers),))
            return grown[positions]
        competing = np.array(self.competing)
        wanted, found = floats[positions][competing].sum(), numbers[competing].sum()
        factor = jnp.where((wanted == 0) | (found == 0), floats[positions].sum() / numbers.sum(), wanted / found)
        return change(floats.at[positions].set(factor * numbers))[positions] / factor / units

    def projection(
        self, function: Callable[..., State], p: Params, rng: Rng, state: State, structure: Any, units: Any, time: Any
    ) -> jax.Array:
        """`project`, for the model's rates or step."""
        floats, unravel = ravel_pytree(_floats(state))

        def change(own: jax.Array) -> jax.Array:
            changed = fill_holes(unravel(own), state)
            changed = state | {name: changed[name] for name in map(_name_in, self.keys)}  # the rest has no tangent
            result = stepping._one_sided(lambda: function(p, rng, changed, time))
            whole = fill_holes(result, jax.tree.map(jnp.zeros_like, state))
            return ravel_pytree(with_holes_of(_floats(state), whole))[0].astype(own.dtype)

        return self.project(change, floats, structure, units)


def _through_a_piece(
    scenario: Scenario, species: Species, units: np.ndarray, structure: np.ndarray, row: int, piece: tuple[float, float]
) -> tuple[np.ndarray, float]:
    """The structure at the end of a piece of continuous time, and the log of the growth."""
    within = sum(piece) / 2
    run = scenario.run(row, within)
    model = run.model

    def rates(p: Params, rng: Rng, units: jax.Array, values: State, time: jax.Array, state: State) -> State:
        own = values["structure"]
        change = species.projection(partial(stepping._rates, model), p, rng, state, own, units, time)
        rate = own @ change / (own @ own)
        return {"structure": change - rate * own, "log": rate}

    bound = partial(run.compile(f"rates of {species}", rates), run.values(row), None, 0, units)
    longest = model.dt / (_CLOSE_STEPS if run.rounding.is_last_resort else _FEWEST_STEPS)
    options = {**model.solver, "atol": _STRUCTURE_ATOL, "max_step": min(model.solver.get("max_step", np.inf), longest)}
    start = {"structure": structure, "log": np.ones((), structure.dtype)}  # from 1, so that `rtol` bounds its error
    span = (row + piece[0]) * model.dt, (row + piece[1]) * model.dt

    def state_at(time: float) -> tuple[State]:
        return (scenario.state(row, within, time / model.dt - row),)

    end = solve(bound, start, span, options, run.rounding, state_at)(span[1])
    return end["structure"], float(end["log"]) - 1


def _growth(scenario: Scenario, species: Species, first: np.ndarray, units: np.ndarray) -> float:
    """The mean log growth of a species, a step."""
    community = scenario.community
    model = community.run.model
    precision = jnp.result_type(float)
    structure = first = (first / np.linalg.norm(first)).astype(precision)
    units = units.astype(precision)
    logs = np.zeros(len(community.starts))
    for row in range(len(logs)):
        for piece in scenario.pieces(row) if community.is_continuous else ():
            structure, log = _through_a_piece(scenario, species, units, structure, row, piece)
            logs[row] += log
        if model.step:
            step = partial(species.projection, partial(stepping._step, model))
            arguments = scenario.state(row), structure, units, np.int32(row + 1)
            structure = scenario.run(row).call(f"step of {species}", step, row, *arguments)
        length = np.linalg.norm(structure.astype(float))
        logs[row] += np.log(length)
        structure = first if length == 0 else (structure / length).astype(precision)
    return float(logs[community.since :].mean())


def _invade(
    observer: Partition, run: PlainRun, first: State, direction: State, density: float
) -> tuple[float, Community]:
    """The invader's rate as the run goes, and the community that it meets."""
    starts = [first]
    logs = []
    for t in range(1, observer.scenarios.steps + 1):
        after, grown = disturb(observer.invasion, run, starts[-1], direction, t, density)
        length = np.sqrt(sum(np.sum(np.square(leaf)) for leaf in jax.tree.leaves(grown)))
        if length > 0:
            direction = jax.tree.map(lambda leaf, length=length: leaf / length, grown)
        logs.append(np.log(length))
        starts.append(after)
    since = observer.invasion.since
    return float(np.mean(logs[since:])), Community(run, starts[:-1], since)


def _of_a_resident(observer: Partition, community: Community, stages: Keys, numbers: list[int]) -> list[float]:
    positions = community.positions(stages)
    is_listed = np.isin(positions, community.positions(sum(observer.quantities, ())))
    competing = np.flatnonzero(is_listed) if is_listed.any() else np.arange(len(positions))
    species = Species(stages, tuple(positions.tolist()), tuple(competing.tolist()))
    units = abs(community.means[positions])
    units[units == 0] = units.max() or 1
    scenarios = observer.scenarios_of_residents
    listed = [*scenarios.listed, scenarios.as_it_came]
    chosen = [Scenario(community, observer.quantities, scenarios, listed[number].orders) for number in numbers]
    return [_growth(scenario, species, np.ones(len(positions)), units) for scenario in chosen]


def partition_rates(
    observer: Partition, run: PlainRun, first: State, direction: State, density: float, numbers: list[int]
) -> list[list[float]]:
    """For the invader and then each resident: its rate in the run as it came, and in some of the listed scenarios."""
    whole, community = _invade(observer, run, first, direction, density)
    positions = community.positions(observer.invasion.variables)
    structure = _as_vector(fill_holes(direction, jax.tree.map(np.zeros_like, first)))[positions]
    invader = Species(observer.invasion.variables, tuple(positions.tolist()), density=density)
    rates = [whole]
    for number in numbers:
        orders = observer.scenarios.listed[number].orders
        scenario = Scenario(community, observer.quantities, observer.scenarios, orders)
        rates.append(_growth(scenario, invader, structure, np.ones(len(positions))))
    of_residents = [_of_a_resident(observer, community, stages, [-1, *numbers]) for stages in observer.residents]
    return [rates, *of_residents]
