"""The observers `lyapunov` and `invasion`."""

from collections import Counter
from typing import Any

import numpy as np

from sweep import values as read
from sweep.kernels.runtime.dynamics import Dynamics
from sweep.kernels.runtime.observers.perturbation import PerturbationGrowth
from sweep.store.variables import Column

from .context import DifferentiableResult, Observer, ObserverContext, RawResults, count_warnings
from .partition import with_partition

# An error matters if it changes the total log growth by this much, both absolutely and relatively.
_GROWTH_TOLERANCE = 0.01
_MAX_INVADER_FRACTION = 2e-3  # of a conserved total. One case among a thousand hosts passes for rare.


def read_growth_start(context: ObserverContext) -> int:
    """Read the option `start`, the step after which an observer averages a growth rate. The default is `end` // 5."""
    if context.steps < 1 or not context.state:
        raise read.refuse("steps", context.steps, f"{context.key} needs a model with a state, and at least one step")
    if context.end < 1:
        raise read.refuse(f"{context.key}.end", context.end, "growth needs at least one step")
    return context.integer_option("start", context.end // 5, 0, context.end - 1)


def guard_warning(name: str) -> str:
    """The warning for a growth rate that changes at a very low density.

    The cause may be an Allee effect, or a small constant that guards against dividing by 0, as in x / (total + 0.001).
    """
    return (
        f"growth changes at a very low density, and `{name}` is that below the change, as suits an Allee effect. "
        "If the change comes from a guard, as in x / (total + 0.001), write x / jnp.where(total > 0, total, 1) instead"
    )


def limit_warning(name: str) -> str:
    """The warning for a result that was taken at the lowest density that the precision allows."""
    return (
        f"growth still changes as the population gets rarer, so `{name}` has not reached its limit. If the model has "
        "very small numbers or a low power of the density, give precision=float64, and write x ** b as "
        "sweep.power(x, b)"
    )


def conserved_total_warning(name: str, raw: RawResults) -> dict[str, np.ndarray]:
    """The warning for an invader that starts with a notable fraction of a conserved total, as {text: mask of runs}.

    The invader is set to zero, so the residents are left with less than the whole total.
    """
    return {
        f"`{name}` depends on the invader's starting number, because that is taken out of a total which the model "
        "conserves. Start the invader at 0 in `init`, and give the residents the whole total": (
            raw["share_of_a_total"] > _MAX_INVADER_FRACTION
        )
    }


def _is_significant(error: np.ndarray, total: np.ndarray) -> np.ndarray:
    """Whether an error in a total log growth is worth a warning."""
    return abs(error) > _GROWTH_TOLERANCE * np.maximum(abs(total), 1)


def has_underflowed(raw: RawResults, total: np.ndarray) -> np.ndarray:
    """Whether a total log growth depends on a class that fell too far behind another for the precision."""
    return raw["has_seen_underflow"] & _is_significant(raw["excess_of_control"], total)


def underflow_warning(name: str, precision: np.dtype) -> str:
    """The warning for the runs that `has_underflowed` finds."""
    cause = f"`{name}` may be wrong, because one class fell too far behind another for {precision}"
    if precision == np.float32:
        return f"{cause}. Give precision=float64"
    return f"{cause}. Name only the classes that the others come from, and leave out those that give nothing back"


def _total_log_growth(raw: RawResults) -> np.ndarray:
    """The perturbation's log growth in each run, summed over the steps that count."""
    return raw["value"] * raw["counted_steps"]


def _lyapunov_warnings(name: str, raw: RawResults) -> dict[str, np.ndarray]:
    """The warnings about a Lyapunov exponent, each with a mask of the runs that it applies to."""
    return {
        underflow_warning(name, raw["value"].dtype): has_underflowed(raw, _total_log_growth(raw)),
        f"`{name}` is that up to the run's `stop`. Chance decides when that comes, as after a spell of bad years, so "
        "it is a biased estimate of the long-run exponent. For that, leave `stop` out of the model": (
            raw["has_stopped_by_chance"] & np.isfinite(raw["value"])
        ),
    }


def _has_unsettled_residents(raw: RawResults) -> np.ndarray:
    """Whether the residents were still in a transient after `start`, in each run.

    In a constant environment, cycles and chaos keep the mean growth within the range of the late steps.
    """
    total = _total_log_growth(raw)
    has_moved = _is_significant(raw["late_value"] * raw["counted_steps"] - total, total)
    is_out_of_range = _is_significant(raw["distance_from_late_growths"] * raw["counted_steps"], total)
    return (raw["residents_have_risen"] & has_moved) | (is_out_of_range & ~raw["has_a_varying_environment"])


def _invasion_warnings(name: str, raw: RawResults) -> dict[str, np.ndarray]:
    """The warnings about an invasion rate, each with a mask of the runs that it applies to."""
    total = _total_log_growth(raw)
    is_unsettled = _is_significant(raw["excess_of_control"], total)
    return {
        f"`{name}` may be wrong, because the community was still settling after `start`. Give more steps, or start "
        "the residents nearer to their usual numbers": _has_unsettled_residents(raw) & ~is_unsettled,
        f"`{name}` may be wrong, because the invader's structure has not settled by `start`. Give more steps, and "
        "with them a later `start` if you set one. If that does not help, the life cycle is periodic or reducible, "
        "and its cohorts grow apart": is_unsettled & ~has_underflowed(raw, total),
        underflow_warning(name, raw["value"].dtype): has_underflowed(raw, total),
        **conserved_total_warning(name, raw),
        guard_warning(name): raw["may_be_under_a_guard"],
        limit_warning(name): raw["has_no_limit"],
        f"`{name}` may be wrong, because the invader's growth depends on its own ratios or on a guard at the end of "
        "the run, and did not at the start. Let `init` give residents among which it can breed": raw["was_misjudged"],
    }


def _exponent_observer(
    context: ObserverContext, name: str, long_name: str, why_undefined: str, **reducer_options: Any
) -> Observer:
    """The observer of a perturbation's mean log growth rate. `why_undefined` is the reason to give for a NaN."""
    model = context.model

    def finish(raw: RawResults) -> dict[str, Column]:
        return {name: Column(raw["value"] / model.dt, long_name, f"1/{model.time_unit}")}

    def diagnose(raw: RawResults, ok: np.ndarray) -> Counter[str]:
        is_undefined = np.isnan(raw["value"])
        causes = {f"`{name}` is NaN, because {why_undefined}": is_undefined}
        causes[
            f"`{name}` is minus infinity, and the model rounds to whole numbers, which removes any small change. "
            "Leave out the rounding, as by jnp.round or jnp.floor, of the variables"
        ] = raw["is_rounded"]
        with np.errstate(invalid="ignore"):  # the value may be infinite
            problems = (_invasion_warnings if reducer.invading else _lyapunov_warnings)(name, raw)
        causes |= {cause: applies & ~is_undefined for cause, applies in problems.items()}
        return count_warnings(causes, ok)

    reducer = PerturbationGrowth(
        read_growth_start(context),
        context.end,
        **reducer_options,
        has_a_copy=Dynamics(model).is_random and not model._has_noise,
        until=context.until,
    )
    return Observer(
        reducer,
        finish,
        diagnose=diagnose,
        differentiable={name: DifferentiableResult("value", 1 / model.dt)},
        rates=(name,),
    )


def lyapunov(context: ObserverContext) -> Observer:
    """`lyapunov`: the largest Lyapunov exponent, per unit of time, until the run stops.

    It follows the run's own draws, and gives a count the derivative of its mean. It is minus infinity if a perturbation
    vanishes, as under an extinction cutoff. Use float64 for chaotic maps: in float32 an orbit soon falls into a cycle.
    If variables differ in size over a thousandfold, each one's perturbation is measured relative to its peak up to
    `start`.
    """
    variables = context.state_variables("variables") if "variables" in context.options else ()
    why = "the step's derivative was not finite, as that of sqrt(x) at 0 is not"
    if context.model.stop is not None:
        why += ", or the run stopped before `start`"
    name = context.result_name("lyapunov")
    return _exponent_observer(context, name, "largest Lyapunov exponent", why, variables=variables)


def invasion(context: ObserverContext) -> Observer:
    """`invasion`: the log growth rate of a rare invader, per unit of time. See docs/why.md#invasion-and-coexistence.

    The invader is held at zero in a copy of the run, so the residents settle without it. Draws and cutoffs are treated
    as in `lyapunov`. Its growth may depend on its own structure, as with two sexes.
    """
    name = context.result_name("invasion")
    invader = context.state_variables("invader")
    why = (
        f"the step or its derivative is not finite when the invader ({', '.join(invader)}) is at zero, and its "
        "growth has no limit there, as with sqrt(n) or n / n.sum(). Divide by a total that takes in the residents. If "
        "the model has very small numbers or a low power of the density, give precision=float64"
    )
    observer = _exponent_observer(context, name, f"{name}: growth when rare", why, variables=invader, invading=True)
    return with_partition(context, observer, name)
