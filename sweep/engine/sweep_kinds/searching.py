"""What the sweeps that search each cell have in common: naming results, pooling cells, and adding up runs."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

from sweep import values as read
from sweep.engine.derivatives import KINDS
from sweep.engine.statistics.pooling import MIN_RANDOM_ROWS, Pools
from sweep.engine.statistics.quantities import Quantity, quantity
from sweep.engine.statistics.significance import TAIL_PROBABILITY
from sweep.engine.statistics.subtotals import SubtotalSpec, block_of_subtotals
from sweep.kernels.errors import SweepError
from sweep.request.checked import Request
from sweep.store.variables import VariableSpec, event_names

from .interface import SweepKind

DEFAULT_RUNS = 1000  # at each value that is tried, if the model turns out to be random and no replicates were asked for
_MIN_DEFAULT_BLOCKS = 20  # fewer would give a poor standard error


def min_runs_for_test(level: float) -> int:
    """Return the fewest runs with which a proportion can be found to lie on either side of `level`."""
    return math.ceil(math.log(TAIL_PROBABILITY) / math.log1p(-min(level, 1 - level)))


class SearchSweep(SweepKind):
    """A sweep that tries values of some parameters in each cell, or pool of cells, and stores only what it found."""

    is_adaptive = True

    @property
    @abstractmethod
    def quantities(self) -> list[Quantity]:
        """The results whose means the search needs."""

    @property
    @abstractmethod
    def min_runs(self) -> int:
        """The fewest runs at a value with which each result can be found to lie on either side of its level."""

    def scalar_quantity(self, key: str, name: str) -> Quantity:
        """Look up the result that `name` stands for, and refuse it unless it gives one number for each run."""
        named = quantity(key, name, self.readout.one_run, self.observer_labels, horizon=0, happens=True)
        column = self.readout.one_run[named.column]
        if len(named.codes) > 1:
            raise read.refuse(key, name, f"name a label, as in {name}.{column.labels[0]}")
        if column.values.size > 1 and named.position is None:
            if len(column.dims) == 1 and (labels := self.observer_labels.get(column.dims[0])):
                raise read.refuse(key, name, f"name one of its values, as in {name}[{labels[-1]}]")
            raise read.refuse(key, name, "it is not one number a run; observe a total, or an element")
        return named

    def censoring_of(self, quantities: Sequence[Quantity]) -> dict[int, Quantity]:
        """For each of some quantities that is an event's time, by its index, whether a run is censored."""
        events = event_names(self.readout.one_run)
        return {
            index: Quantity(f"{named.column}_censored", (True,), 1)
            for index, named in enumerate(quantities)
            if named.column in events
        }

    def _check_pooled_sample(self) -> None:
        """Refuse to pool a sample whose mean would have no sound standard error."""
        design = self.request.design
        sample = design.axes[-1]
        if not self.pools.has_blocks_of_sets and (design.drawn_sample or "drawn_from" in sample.attrs):
            raise SweepError(
                f"A sample of {len(sample.labels)} is too small to stand for a distribution, so it cannot be pooled "
                f"with `over`. Give at least {MIN_RANDOM_ROWS} draws."
            )
        if self.is_random and self.pools.has_blocks_of_sets and design.is_paired_along("sample"):
            raise SweepError(
                "`paired` gives every sampled set the same draws, so a mean over them would rest on very few. Remove "
                "it, or list only other dimensions. The values that a search tries always share their draws."
            )

    def finalised_request(self) -> Request:
        """Return the request with only the observers and derivatives that are needed.

        Other observers would keep runs from stopping early.
        """
        if "sample" in self.request.pooled:
            self._check_pooled_sample()
        needed = {named.column for named in self.quantities}
        derivatives = self.request.derivatives
        if derivatives and needed & {f"{name}_{kind}" for name in derivatives.of for kind in KINDS}:
            needed |= set(derivatives.of)
        else:
            derivatives = None
        variables = self.readout.by_observer(self.readout.blank(1))
        observe = [given for given, names in zip(self.request.observe, variables, strict=True) if needed & set(names)]
        return replace(self.request, observe=observe, derivatives=derivatives)

    @property
    def observer_coords(self) -> list[tuple[str, VariableSpec]]:
        return []

    @cached_property
    def pools(self) -> Pools:
        """The pools that are searched, with the replicates that a value gets in each cell whose runs differ."""
        pools = Pools(self.request.design, self.request.pooled)
        if not self.is_random:
            return pools
        if self.request.replicates:
            return replace(pools, replicates=self.request.replicates)
        runs = max(DEFAULT_RUNS, 5 * self.min_runs)
        if pools.has_blocks_of_sets:
            return replace(pools, replicates=math.ceil(runs / pools.members))
        return replace(pools, replicates=max(math.ceil(runs / pools.independent_runs), _MIN_DEFAULT_BLOCKS))

    @property
    def sizes(self) -> dict[str, int]:
        return Pools(self.request.design, self.request.pooled).sizes

    def is_valid_for(self, larger: Request) -> bool:
        has_same_pools = Pools(larger.design, larger.pooled).members == self.pools.members
        return has_same_pools and super().is_valid_for(larger)

    def subtotals_for(self, quantities: Sequence[Quantity], replicates: int) -> SubtotalSpec:
        """Specify the subtotals of some quantities, for ranges of up to `replicates` runs."""
        columns = self.readout.one_run
        proportions = ["status", *(named.column for named in quantities if named.is_proportion)]
        return SubtotalSpec(
            bundle=self.bundle,
            block=block_of_subtotals(self.readout.block, min(self.bundle, replicates)),
            replicates=replicates,
            labelled=tuple((name, len(columns[name].labels) or 2) for name in dict.fromkeys(proportions)),
            numbers=tuple(dict.fromkeys(named.column for named in quantities if not named.is_proportion)),
        )
