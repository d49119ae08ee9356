"""The partition of `invasion`: its options and its results."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import replace

import jax
import numpy as np

from sweep import limits
from sweep import values as read
from sweep.kernels.elements import ElementRef, locate, normalise_key
from sweep.kernels.errors import SweepError
from sweep.kernels.runtime.dynamics import Dynamics
from sweep.kernels.runtime.observers.partition import Partition, Scenarios
from sweep.kernels.runtime.observers.perturbation import PerturbationGrowth
from sweep.store.variables import Column

from .context import Observer, ObserverContext, RawResults, count_warnings

PART = "part"
_MAX_QUANTITIES = 4
_MAX_RESIDENTS = 32  # each is compiled, and taken through every scenario
_MAX_RECORDED = 2**22  # values of the state that a partition may keep of one run


Groups = dict[str, tuple[str, ...]]  # variables, parameters or elements, by the name of each group


def _overlap(first: ElementRef, second: ElementRef) -> bool:
    """Whether two references share an element. One with no subscript stands for its whole array."""
    return first.name == second.name and (first.at == second.at or not (first.at and second.at))


def _read_groups(
    context: ObserverContext,
    key: str,
    given: list[tuple[str, object]],
    invader: tuple[str, ...],
    shapes: Mapping[str, tuple[int, ...]],
    what: str,
) -> Groups:
    """Read labelled groups of names, and refuse two that share an element or one that includes the invader.

    `shapes` has the names that may be used, and `what` is the word for one in messages.
    """
    model = context.model
    taken = {locate(model, name, shapes, "state variable"): "the invader" for name in invader}
    groups = {}
    for label, members in given:
        members = read.sequence(f"{key}.{label}", members)
        for member in members:
            element = locate(model, member, shapes, f"{what} in {key}:")
            if owners := [owner for other, owner in taken.items() if _overlap(element, other)]:
                raise SweepError(f"{member} in {key} takes in part of {owners[0]}. List each {what} once.")
            taken[element] = label
        groups[label] = tuple(map(normalise_key, members))
    return groups


def _read_quantities(context: ObserverContext, invader: tuple[str, ...]) -> Groups:
    """Read `partition`, the fluctuating quantities. In a mapping, one may be several variables, such as stages."""
    key = f"{context.key}.partition"
    given = context.options["partition"]
    if not isinstance(given, Mapping):
        given = {normalise_key(str(name)): name for name in read.sequence(key, given)}
    if not 1 <= len(given) <= _MAX_QUANTITIES or "baseline" in given:
        raise read.refuse(key, list(given), f"list 1 to {_MAX_QUANTITIES} quantities, with none called baseline")
    params = {name: param.shape for name, param in context.model.params.items() if not param.structural}
    labelled = [(str(label), members) for label, members in given.items()]
    return _read_groups(context, key, labelled, invader, params | context.state, "series or resident")


def _read_residents(context: ObserverContext, invader: tuple[str, ...]) -> Groups:
    """Read `residents`: the stages of each resident species, under a name for messages."""
    if "residents" not in context.options:
        return {}
    key = f"{context.key}.residents"
    given = context.options["residents"]
    entries = read.sequence(key, given)
    if isinstance(given, Mapping) or len(entries) > _MAX_RESIDENTS:
        fix = f"list 1 to {_MAX_RESIDENTS} species, each as a variable, an element or a list of its stages"
        raise read.refuse(key, given, fix)
    labelled = [(" + ".join(map(str, read.sequence(key, entry))), entry) for entry in entries]
    return _read_groups(context, key, labelled, invader, context.state, "resident")


def _read_weights(context: ObserverContext, residents: Groups) -> np.ndarray:
    """Read `weights`, one for each resident. By default they are equal, and sum to 1."""
    if "weights" not in context.options:
        return np.full(len(residents), 1 / max(len(residents), 1))
    key = f"{context.key}.weights"
    given = context.options["weights"]
    if not residents:
        raise SweepError(f"{key} are those of the residents' parts, so list the `residents` too.")
    fix = f"list one number for each of the residents ({', '.join(residents)}), with none below 0 and not all 0"
    if isinstance(given, Mapping):
        raise read.refuse(key, given, fix)
    weights = np.array([read.number(key, weight) for weight in read.sequence(key, given)])
    if len(weights) != len(residents) or not np.isfinite(weights).all() or (weights < 0).any() or not weights.any():
        raise read.refuse(key, given, fix)
    return weights


def _state_size(context: ObserverContext, *names: str) -> int:
    """The number of elements in some state variables: the greatest, if structural parameters change it."""
    sizes = context.inspect_start(
        lambda now: sum(leaf.size for name in names for leaf in jax.tree.leaves(now.state[name]))
    )
    return max(sizes)


def _has_stages(context: ObserverContext, species: tuple[str, ...]) -> bool:
    """Whether a species has more than one variable or element."""
    first, *others = species
    return bool(others) or (first in context.state and _state_size(context, first) > 1)


def _recorded_size(context: ObserverContext) -> int:
    """The number of values that a partition keeps of each step. A run that would keep too many is refused.

    In continuous time, the state is kept at both ends of the step.
    """
    state_size = _state_size(context, *context.state)
    recorded = context.end * state_size
    if recorded > _MAX_RECORDED:
        raise SweepError(
            f"{context.key}.partition keeps the state at every step, which is {recorded:,} values a run, and the limit "
            f"is {_MAX_RECORDED:,}. Give fewer steps and more replicates."
        )
    limits.check_free_memory(512 * recorded, f"{context.key}.partition", "Give fewer steps and more replicates")
    return state_size * (2 if Dynamics(context.model).is_continuous else 1)


def _resident_warnings(result: str, residents: Groups, raw: RawResults) -> dict[str, np.ndarray]:
    """The warnings about the residents' rates, each with a mask of the runs that it applies to."""
    causes = {}
    for number, name in enumerate(residents):
        is_finite = np.isfinite(raw["resident_rates"][:, number]).all(1)
        causes[
            f"`{result}` is not finite, since the resident {name} is at zero at some step, or vanishes when a quantity "
            "is at its mean or shuffled. List in `residents` only the species that persist, each with all its stages"
        ] = ~is_finite
        causes[
            f"the resident {name} is still growing or declining after `start`, so `{result}` does not add up to the "
            "invasion rate. Give a later `start` and more steps, or leave it out of `residents` if it dies out"
        ] = is_finite & raw["has_a_trend"][:, number]
        causes[
            f"the vital rates of the resident {name} depend on the proportions of its stages, so `{result}` is only "
            "approximate. List in `partition` the stages whose sum competes, or make the competition a variable"
        ] = is_finite & raw["competes_by_structure"][:, number]
    return {cause: applies & ~np.isnan(raw["value"]) for cause, applies in causes.items()}


def with_partition(context: ObserverContext, unpartitioned: Observer, name: str) -> Observer:
    """The observer `invasion`, with the parts and the mechanisms that its options ask for."""
    if "partition" not in context.options:
        if given := [option for option in ("residents", "weights") if option in context.options]:
            raise SweepError(
                f"{context.key}.{given[0]} needs a `partition` too, which lists the quantities that fluctuate."
            )
        return unpartitioned
    if context.model._has_noise:
        raise SweepError(
            f"{context.key}.partition replays quantities that fluctuate, and white noise has no values to replay. "
            "Let `step` draw the environment after each dt, in place of `diffusion` and `common_noise`."
        )
    invasion = unpartitioned.device
    assert isinstance(invasion, PerturbationGrowth)
    quantities = _read_quantities(context, invasion.variables)
    residents = _read_residents(context, invasion.variables)
    weights = _read_weights(context, residents)
    # A resident with no weight is not followed, so it may be absent.
    residents = {label: stages for (label, stages), weight in zip(residents.items(), weights, strict=True) if weight}
    weights = weights[weights > 0]
    if context.end - invasion.since < 2:
        raise SweepError(f"{context.key}.partition needs at least two steps after `start`. Give more steps.")

    has_stages = _has_stages(context, invasion.variables)
    is_continuous = Dynamics(context.model).is_continuous
    scenarios = Scenarios(len(quantities), invasion.since, context.end, has_stages, is_continuous)
    device = Partition(
        invasion,
        tuple(quantities.values()),
        scenarios,
        _recorded_size(context),
        residents=tuple(residents.values()),
        residents_have_stages=any(_has_stages(context, stages) for stages in residents.values()),
    )
    dim = PART if name == "invasion" else f"{PART}_of_{name}"  # since each invader has parts of its own
    part, mechanism = f"{name}_{PART}", f"{name}_mechanism"

    def parts_of(observed_rate: np.ndarray, scenario_rates: np.ndarray) -> np.ndarray:
        """One species' parts, per unit of time, with the axes (run, part)."""
        parts = scenarios.parts(list(quantities), observed_rate, scenario_rates)
        return np.stack(list(parts.values()), 1) / context.model.dt

    def finish(raw: RawResults) -> dict[str, Column]:
        columns = unpartitioned.finish(raw)

        def column(values: np.ndarray, long_name: str) -> Column:
            return Column(values.astype(raw["value"].dtype), long_name, columns[name].units, (dim,))

        with np.errstate(invalid="ignore"):  # a rate may be infinite, which has a warning of its own
            of_invader = parts_of(raw["value"], raw["rates"])
            columns[part] = column(of_invader, f"part of {name}")
            if residents:
                of_each = [parts_of(rates[:, -1], rates[:, :-1]) for rates in raw["resident_rates"].swapaxes(0, 1)]
                of_residents = sum(weight * parts for weight, parts in zip(weights, of_each, strict=True))
                columns[mechanism] = column(of_invader - of_residents, f"contribution to {name}")
        return columns

    def diagnose(raw: RawResults, ok: np.ndarray) -> Counter[str]:
        assert unpartitioned.diagnose
        cause = (
            f"`{part}` is not finite, since the invader vanishes or its step has no derivative when a quantity is at "
            "its mean or shuffled"
        )
        if is_continuous:
            cause += ". Or the solver could not follow it then: give solver={stiff: true} or a greater max_steps"
        causes = {cause: ~np.isnan(raw["value"]) & ~np.isfinite(raw["rates"]).all(1)}
        return unpartitioned.diagnose(raw, ok) + count_warnings(
            causes | _resident_warnings(mechanism, residents, raw), ok
        )

    labels = list(scenarios.parts(list(quantities), np.zeros(1), np.zeros((1, len(scenarios.listed)))))
    return replace(
        unpartitioned,
        device=device,
        finish=finish,
        coords={dim: (dim, np.array(labels, object))},
        diagnose=diagnose,
        differentiable={},
        rates=(name, part, mechanism) if residents else (name, part),
    )
