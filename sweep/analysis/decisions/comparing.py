"""Comparing the alternatives by one objective, in each cell that a decision keeps."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from sweep.analysis.pairing import paired_dims
from sweep.engine.statistics.significance import TAIL_PROBABILITY
from sweep.store.variables import stored_request

from .information import partial_information, perfect_information
from .objectives import Objective
from .payoffs import Payoffs, count_folds, read_payoffs
from .ranking import shares_of_the_lead
from .uncertainty import Uncertainty

_OF_ALTERNATIVES = ("expected", "expected_sem", "best", "chance_best", "regret")
_OF_THE_DECISION = ("evpi", "evpi_low", "evpi_high")
_ROUNDING = 1e-12  # the standard error of a probability that is below this is only that of its arithmetic
RESULT_NAMES = (*_OF_ALTERNATIVES, *_OF_THE_DECISION, "evppi", "failed", "censored", "pareto")


class Comparison:
    """The comparison of the alternatives along `among` by one objective."""

    def __init__(self, objective: Objective, kept: list[str], among: list[str], uncertainty: Uncertainty) -> None:
        self.objective = objective
        self.kept = kept
        self.among = among
        self.uncertainty = uncertainty
        ds = objective.ds
        self.estimators: dict[str, Callable[[Payoffs], float]] = partial_information(uncertainty.ds, uncertainty)

        folds = count_folds(objective, math.prod(ds.sizes[dim] for dim in (*uncertainty.dims, *among)))
        # A result that does not say whether its model draws is taken to do so if it had replicates.
        has_replicates = ds.sizes.get("replicate", 1) > 1 or stored_request(ds).get("replicates") not in (None, 1)
        is_stochastic = ds.attrs.get("stochastic", has_replicates)
        # An objective that lacks some of the sweep's dimensions, as a cost may, did not come from its runs.
        cell_dims = set(ds["status"].dims if "status" in ds else ds.dims) - {"replicate"}
        is_from_runs = objective.name not in ds.coords and cell_dims <= set(objective.dims)
        self.has_unknown_noise = bool(folds == 1 and is_stochastic and is_from_runs)
        self.has_noise = bool(is_stochastic and is_from_runs)
        # A summary does not say how far shared draws cancel between alternatives.
        self.has_unknown_covariance = objective.has_summarised_errors and bool(paired_dims(ds) & set(among))

    def _information(self, payoffs: Payoffs) -> dict[str, Any]:
        """The EVPI with its interval, and the EVPPI of each parameter."""
        means = payoffs.means[:, None]
        if self.has_unknown_covariance:
            # However two means are correlated, their difference has at most twice the variance of independent ones.
            widest = payoffs._replace(values=means + math.sqrt(2) * (payoffs.values - means))
            _, low, high, uncorrected = perfect_information(widest, self.uncertainty)
            evpi = uncorrected
            payoffs = Payoffs(means, np.ones(1), payoffs.means)
        else:
            evpi, low, high, uncorrected = perfect_information(payoffs, self.uncertainty)

        # To learn one parameter cannot be worth more than to learn everything.
        evppi = np.minimum([estimate(payoffs) for estimate in self.estimators.values()], uncorrected)
        evpi = np.fmax.reduce(evppi, initial=evpi)
        if self.has_unknown_noise and self.uncertainty.dims:
            evpi, low = np.nan, 0
        return {"evpi": evpi, "evpi_low": low, "evpi_high": high, "evppi": evppi}

    @cached_property
    def _weight_of_one_run(self) -> float:
        """The change in a probability if one independent run had ended otherwise. It is 0 if nothing is random."""
        objective = self.objective
        replicates = objective.ds.sizes["replicate"] if "replicate" in objective.dims else 1
        if objective.has_summarised_errors:
            replicates = objective.fewest_summarised_runs()
        return 1 / self.uncertainty.independent_runs(replicates if self.has_noise else None)

    def _compare(self, payoffs: Payoffs) -> dict[str, Any]:
        """All the results of a table in which every alternative has a value in every state."""
        weights = self.uncertainty.weights
        expected = weights @ payoffs.means
        variance = self.uncertainty.variance(payoffs.values, payoffs.fold_shares)
        error = np.sqrt(variance.sampling + variance.noise)
        information = self._information(payoffs)
        if self.objective.quantity.is_proportion:  # no information can take a probability beyond 0 or 1
            best = expected.argmax()
            margin = self.uncertainty.margin(variance, len(payoffs.fold_shares), TAIL_PROBABILITY)[best]
            room = max(self.objective.sign, 0) - expected[best] + margin
            information["evpi_high"] = np.minimum(information["evpi_high"], np.fmax(room, information["evpi"]))
            # Runs that all ended alike have no scatter, and yet the other outcome may only be rare.
            error = np.where(error < _ROUNDING, self._weight_of_one_run, error)
        if self.has_unknown_noise and not self.uncertainty.shows_all_noise:
            error = error + np.nan
            information["evpi_high"] = np.nan if self.uncertainty.dims else 0
        return information | {
            "expected": self.objective.sign * expected + 0.0,  # which turns -0 into 0
            "expected_sem": error,
            "best": shares_of_the_lead(expected, weights @ abs(payoffs.means)) > 0,
            "chance_best": weights @ shares_of_the_lead(payoffs.means),
            "regret": information["evpi"] + (expected.max() - expected),
        }

    def _censored_shares(self) -> np.ndarray:
        """The expected fraction of each alternative's runs in which the event had not happened by the end."""
        objective = self.objective
        flags = Objective.look_up(objective.ds, f"{objective.timed_event}_censored", "maximise")
        tables = read_payoffs(flags, self.kept, self.among, self.uncertainty)
        return np.array([self.uncertainty.weights @ payoffs.means for payoffs in tables])

    def results(self) -> dict[str, xr.Variable]:
        """Compare the alternatives in every cell. One that lacks a value in any run is left out."""
        sizes = self.objective.ds.sizes
        cells = math.prod(sizes[dim] for dim in self.kept)
        shape = (cells, math.prod(sizes[dim] for dim in self.among))
        results: dict[str, np.ndarray] = {name: np.full(shape, np.nan) for name in _OF_ALTERNATIVES}
        results |= {name: np.full(cells, np.nan) for name in _OF_THE_DECISION}
        results |= {"best": np.zeros(shape, bool), "evppi": np.full((cells, len(self.estimators)), np.nan)}
        results["failed"] = np.zeros(shape)

        for cell, payoffs in enumerate(read_payoffs(self.objective, self.kept, self.among, self.uncertainty)):
            is_missing = np.isnan(payoffs.means)
            results["failed"][cell] = self.uncertainty.weights @ is_missing
            is_usable = ~is_missing.any(0)
            if not is_usable.any():
                continue
            usable = Payoffs(payoffs.values[..., is_usable], payoffs.fold_shares, payoffs.means[:, is_usable])
            for name, value in self._compare(usable).items():
                results[name][(cell, is_usable) if name in _OF_ALTERNATIVES else cell] = value
        if self.objective.timed_event:
            results["censored"] = self._censored_shares()

        own_dims: dict[str, dict[str, int]] = {name: {} for name in _OF_THE_DECISION}
        own_dims["evppi"] = {"parameter": len(self.estimators)}
        variables = {}
        for name, values in results.items():
            dims = {dim: sizes[dim] for dim in self.kept} | own_dims.get(name, {dim: sizes[dim] for dim in self.among})
            variables[name] = xr.Variable(tuple(dims), values.reshape(tuple(dims.values())))
        if not self.estimators:
            del variables["evppi"]
        return variables
