"""What repeated filters at one point say about the filter itself, in words."""

from collections import Counter

from sweep.fitting.interfaces.likelihood import Evaluation
from sweep.request.observers.likelihood import count_collapses, has_collapsed

from .filters import Filters

_MAX_SD = 1.5  # of a log-likelihood, beyond which chains stick and intervals widen


def _collapses_by_census(filters: Filters, repeats: Evaluation) -> Counter[str]:
    """The number of filters whose particles collapsed at each census.

    Particles *collapse* when nearly all the weight falls on a very few. Each filter counts only at its worst census.
    """
    filtering = filters.plan.request.filtering
    assert filtering
    worst = repeats.diagnostics.worst_census
    collapsed = has_collapsed(worst, filtering.options["particles"]) & (worst["step"] >= filtering.counts.step_offset)
    return count_collapses(worst, collapsed, filtering.counts)


def filter_warnings(filters: Filters, repeats: Evaluation, sd: float) -> list[str]:
    """Warn of the solver's commonest problem, of failed particles, of a frequent collapse, and of too few particles."""
    messages = [f"At the estimate, {cause}." for cause, _ in repeats.diagnostics.solver_warnings.most_common(1)]
    messages += [
        f"At the estimate, some particles failed and got no weight, so the fit may be biased: {cause}."
        for cause in repeats.diagnostics.shortages
    ]
    censuses = _collapses_by_census(filters, repeats)
    if censuses.total() > len(repeats.by_site) / 4:
        messages.append(
            f"The particles collapse at {censuses.most_common(1)[0][0]}, so the fit may be wrong: check that "
            "count, give more particles, or use a likelihood with heavier tails."
        )
    if sd > _MAX_SD:
        assert filters.plan.request.filtering
        particles = filters.plan.request.filtering.options["particles"]
        needed = int(float(f"{particles * min(sd, 100) ** 2:.1g}"))
        messages.append(f"A filter's log-likelihood has an SD of {sd:.2g}. For about 1, give particles={needed}.")
    return messages


def explain_zero(filters: Filters, repeats: Evaluation) -> str:
    """Say why the likelihood is 0: the model's fault, or the count that no particle can explain."""
    censuses = _collapses_by_census(filters, repeats)
    faults = filters.faults()
    where = f"at {censuses.most_common(1)[0][0]}" if censuses else "at first"
    why = f"The model fails: {faults[0]}." if faults else f"No particle can explain the count {where}."
    return f"{why} Start elsewhere, check that count, or allow more noise."
