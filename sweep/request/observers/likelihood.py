"""The observer `log_likelihood`: each run is a particle filter."""

import math
import warnings
from collections import Counter
from collections.abc import Sequence

import numpy as np

from sweep import limits
from sweep.kernels.errors import SweepWarning
from sweep.kernels.runtime.filtering.particles import Filter
from sweep.kernels.runtime.tracing.counts import reads_a_count
from sweep.request.counts.likelihoods import Counts, Filtering
from sweep.request.counts.summed_outputs import warnings_of_outputs
from sweep.store.variables import Column

from .context import Context, Observer, Raw

_MOST_HIDDEN = 64  # values of the outputs; beyond that, a fit keeps only the observed ones


def has_collapsed(raw: Raw, particles: int) -> np.ndarray:
    """Whether one or two particles took all the weight at some census."""
    return raw["effective"] < min(3, 1 + particles / 10)


def collapses(raw: Raw, chosen: np.ndarray, counts: Counts) -> Counter[str]:
    """The censuses at fault in some runs."""
    places = Counter(zip(raw["series"][chosen].tolist(), raw["step"][chosen].tolist(), strict=True))
    return Counter({counts.census(*place): count for place, count in places.items()})


def _hidden(context: Context, observed: list[str]) -> tuple[str, ...]:
    """The outputs whose hidden paths a fit estimates."""
    is_small = sum(map(math.prod, context.outputs.values())) <= _MOST_HIDDEN
    return tuple(dict.fromkeys([*observed, *(context.outputs if is_small else ())]))


def _warnings_of_totals(context: Context, filtering: Filtering, series: Sequence[str]) -> list[str]:
    """`series` are the request's parameters that change with time."""
    if not context.model._counts:
        return []
    counts = filtering.counts
    adds = counts.adds_to_total(context.model)
    changing = [*series, *(name for name, values in counts.inputs.items() if values.ndim > 1)]
    said = []
    for traced, _ in context.ask(lambda now: (now.system.traced, now.outputs)):  # so that `outputs` is traced
        said += [message for name, message in filtering.warnings_of_gaps.items() if reads_a_count(traced, name)]
        said += warnings_of_outputs(traced, list(filtering.errors.kinds), adds, changing)
    return list(dict.fromkeys(said))


def log_likelihood(context: Context, filtering: Filtering, for_a_fit: bool, series: Sequence[str]) -> Observer:
    """`log_likelihood`: that of some counts, by a particle filter. See docs/filtering.md#likelihood-surfaces.

    Its options are `likelihood`, `transform`, `particles`, the error's parameters, and the keys of `sweep.fit` for
    `data`, `inputs` and `start`. It also gives `log_likelihood_ess`, the fewest effective particles at any census.
    `steps` is 0 unless something else is observed too.
    """
    counts = filtering.counts
    particles = filtering.options["particles"]
    observed = [context.output(name, scalar=True) for name in filtering.errors.kinds]
    path = _hidden(context, observed) if for_a_fit else ()
    values_per_particle = sum(map(math.prod, context.state.values()))
    if path:  # with its ancestor at each step
        values_per_particle += (counts.steps + 1) * (1 + sum(math.prod(context.shape(name)) for name in path))
    limits.check_free_memory(32 * particles * values_per_particle, "The filter", "Use fewer particles")

    unusable = ~filtering.errors.usable(counts.values) & ~np.isnan(counts.values)
    if lost := int(unusable.sum()):
        message = (
            f"{lost:,} counts are left out, as the {filtering.errors.transform} scale cannot take them. Leaving out "
            "zeros makes a population look safer than it is: a poisson or negative_binomial likelihood takes them."
        )
        warnings.warn(message, SweepWarning, stacklevel=2)

    for message in _warnings_of_totals(context, filtering, series):
        warnings.warn(message, SweepWarning, stacklevel=2)

    def finish(raw: Raw) -> dict[str, Column]:
        return {
            "log_likelihood": Column(raw["value"], "log-likelihood"),
            "log_likelihood_ess": Column(raw["effective"], "fewest effective particles at any census"),
        }

    def doubts(raw: Raw, ok: np.ndarray) -> Counter[str]:
        said = "the particles collapsed at {}, so `log_likelihood` is too low or too rough to trust there"
        found = collapses(raw, ok & has_collapsed(raw, particles), counts)
        return Counter({said.format(census): count for census, count in found.items()})

    return Observer(Filter(filtering.errors.on_the_device(), particles, path), finish, doubts=doubts)
