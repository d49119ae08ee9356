"""The observer `log_likelihood`: each run is a particle filter."""

import math
import warnings
from collections import Counter
from collections.abc import Mapping, Sequence

import numpy as np

from sweep import limits
from sweep.kernels.errors import SweepWarning
from sweep.kernels.runtime.filtering.particles import Filter
from sweep.kernels.runtime.tracing.counts import reads_a_count
from sweep.request.counts.likelihoods import CensusData, FilterSpec
from sweep.request.counts.summed_outputs import summed_output_warnings
from sweep.store.variables import Column

from .context import Observer, ObserverContext, RawResults

_MAX_HIDDEN_VALUES = 64  # values of the outputs; beyond that, a fit keeps only the observed ones


def has_collapsed(raw: RawResults, particles: int) -> np.ndarray:
    """Whether one or two particles took all the weight at some census, in each run."""
    return raw["effective"] < min(3, 1 + particles / 10)


def count_collapses(raw: RawResults, chosen: np.ndarray, counts: CensusData) -> Counter[str]:
    """Count the `chosen` runs by the census at which they had the fewest effective particles, named for a message."""
    censuses = Counter(zip(raw["series"][chosen].tolist(), raw["step"][chosen].tolist(), strict=True))
    return Counter({counts.census(*census): count for census, count in censuses.items()})


def _hidden_outputs(context: ObserverContext, observed: list[str]) -> tuple[str, ...]:
    """The outputs whose hidden paths a fit estimates."""
    is_small = sum(map(math.prod, context.outputs.values())) <= _MAX_HIDDEN_VALUES
    return tuple(dict.fromkeys([*observed, *(context.outputs if is_small else ())]))


def warnings_of_totals(
    context: ObserverContext,
    counts: CensusData,
    variables: Sequence[str],
    gap_warnings: Mapping[str, str],
    series: Sequence[str],
) -> list[str]:
    """The warnings about observed `variables` that are totals of transitions between censuses.

    `gap_warnings` are by variable, and `series` are the request's parameters that change with time.
    """
    if not context.model._counts:
        return []
    adds = counts.adds_to_total(context.model)
    changing = [*series, *(name for name, values in counts.inputs.items() if values.ndim > 1)]
    messages = []
    for traced, _ in context.inspect_start(lambda now: (now.system.traced, now.outputs)):  # so that `outputs` is traced
        messages += [message for name, message in gap_warnings.items() if reads_a_count(traced, name)]
        messages += summed_output_warnings(traced, variables, adds, changing)
    return list(dict.fromkeys(messages))


def log_likelihood(context: ObserverContext, filtering: FilterSpec, for_a_fit: bool, series: Sequence[str]) -> Observer:
    """`log_likelihood`: the log-likelihood of some counts, estimated by a particle filter.

    Its options are `likelihood`, `transform`, `particles`, the error's parameters, and the keys of `sweep.fit` for
    `data`, `inputs` and `start`. It also gives `log_likelihood_ess`, the fewest effective particles at any census.
    `steps` is 0 unless something else is observed too. See docs/filtering.md#likelihood-surfaces.

    With `likelihood="synthetic"` it is a synthetic likelihood, and takes `statistics` and `simulations` in place of
    `transform` and `particles`. See docs/abc.md#likelihood-surfaces.
    """
    counts = filtering.counts
    particles = filtering.options["particles"]
    observed = [context.read_output(name, scalar=True) for name in filtering.errors.kinds]
    path = _hidden_outputs(context, observed) if for_a_fit else ()
    values_per_particle = sum(map(math.prod, context.state.values()))
    if path:  # with its ancestor at each step
        values_per_particle += (counts.steps + 1) * (1 + sum(math.prod(context.output_shape(name)) for name in path))
    limits.check_free_memory(32 * particles * values_per_particle, "The filter", "Use fewer particles")

    unusable = ~filtering.errors.is_usable(counts.values) & ~np.isnan(counts.values)
    if lost := int(unusable.sum()):
        message = (
            f"{lost:,} counts are left out, as the {filtering.errors.transform} scale cannot take them. Leaving out "
            "zeros makes a population look safer than it is: a poisson or negative_binomial likelihood takes them."
        )
        warnings.warn(message, SweepWarning, stacklevel=2)

    for message in warnings_of_totals(context, counts, list(filtering.errors.kinds), filtering.gap_warnings, series):
        warnings.warn(message, SweepWarning, stacklevel=2)

    def finish(raw: RawResults) -> dict[str, Column]:
        return {
            "log_likelihood": Column(raw["value"], "log-likelihood"),
            "log_likelihood_ess": Column(raw["effective"], "fewest effective particles at any census"),
        }

    def diagnose(raw: RawResults, ok: np.ndarray) -> Counter[str]:
        template = "the particles collapsed at {}, so `log_likelihood` is too low or too rough to trust there"
        by_census = count_collapses(raw, ok & has_collapsed(raw, particles), counts)
        return Counter({template.format(census): count for census, count in by_census.items()})

    return Observer(Filter(filtering.errors.device_errors(), particles, path), finish, diagnose=diagnose)
