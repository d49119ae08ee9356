"""Parameter values that have been tried, with what their runs showed, and their order from best to worst."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sweep.engine.statistics.pooling import norm


class Candidates(NamedTuple):
    """Positions in the search box and their results. The leading axes are (cell, candidate), unless it is said."""

    position: np.ndarray  # with a last axis for the parameters
    score: np.ndarray  # the objective's mean, with the sign that makes more better; -inf if the candidate is ruled out
    residuals: np.ndarray  # of the score, with a last axis for the blocks of runs
    violation: np.ndarray  # how far the constraints are missed: 0 if all are met, and inf if the candidate is ruled out
    is_safe: np.ndarray  # whether every constraint is met with a significant margin
    may_be_feasible: np.ndarray  # whether no constraint is missed by a significant margin

    @classmethod
    def concatenate(cls, groups: Sequence["Candidates"]) -> "Candidates":
        """Join groups of the same cells' candidates."""
        return cls(*(np.concatenate(fields, 1) for fields in zip(*groups, strict=True)))

    @property
    def per_cell(self) -> int:
        """The number of candidates that each cell has."""
        return self.score.shape[1]

    def take(self, indices: np.ndarray) -> "Candidates":
        """Select candidates by indices with the axes (cell, candidate)."""
        cells = np.arange(len(self.score))[:, None]
        return Candidates(*(field[cells, indices] for field in self))

    def grouped(self, size: int) -> "Candidates":
        """Regroup the candidates, in their order, into rows of `size`."""
        return Candidates(*(field.reshape(-1, size, *field.shape[2:]) for field in self))

    def replaced(self, mask: np.ndarray, others: "Candidates") -> "Candidates":
        """Return these candidates, but with `others` where the mask is true."""
        fields = []
        for old, new in zip(self, others, strict=True):
            fields.append(np.where(mask.reshape(mask.shape + (1,) * (old.ndim - mask.ndim)), new, old))
        return Candidates(*fields)

    def order(self) -> np.ndarray:
        """Return each cell's indices from best to worst, by the rules of Deb (2000).

        A feasible candidate beats any other. Feasible ones are ordered by score, and the rest by their violation. Of
        two that tie, the earlier comes first.
        """
        return np.lexsort((-self.score, self.violation))

    def best(self, count: int = 1) -> "Candidates":
        """Select each cell's best few candidates, in order."""
        return self.take(self.order()[:, :count])

    def beats(self, others: "Candidates") -> np.ndarray:
        """Whether each candidate comes strictly before its counterpart in the order of `order`."""
        return (self.violation < others.violation) | (
            (self.violation == others.violation) & (self.score > others.score)
        )

    def lead_over(self, others: "Candidates") -> tuple[np.ndarray, np.ndarray]:
        """Return by how much each score exceeds its counterpart's, and the standard error of that on shared draws."""
        with np.errstate(invalid="ignore"):
            lead = np.where(self.score == others.score, 0, self.score - others.score)
        return lead, norm(self.residuals - others.residuals)
