"""The range of each parameter over the values that fresh runs cannot tell from the best.

A value is *plausible* unless it misses a constraint by a significant margin, or is significantly worse than a
reference. That was chosen on other draws, and the true optimum is at least as good as it, so each test rejects the true
optimum no more often than its nominal rate, however rough the objective. The reference is the best value that met the
constraints with a significant margin, since the winner itself may owe its lead to a constraint that it really misses.

An *edge* is the low or the high end of one parameter's range. It is found by walking outward from a plausible point,
and adapting the other parameters at each step, as for a profile likelihood. If the objective is smooth, the walk is
first made on a quadratic, and then on runs only towards the edges at which that proves wrong.
"""

from dataclasses import dataclass

import numpy as np

from sweep.engine.statistics.significance import student_quantile

from .candidates import Candidates
from .climbing import climb_to_pass
from .problem import Problem, Running
from .quadratics import Quadratics, can_be_modelled, points_needed
from .search import Found

# Of the one-sided test of the objective. The true optimum is then rejected 5% of the time if the objective is a smooth
# function of one parameter, or has two peaks of nearly one height, and less often with more parameters.
_TAIL_PROBABILITY = 0.1
_MAX_STEPS = 64
_FIRST_GROWTH = 4  # of the step, until one is rejected
_FIRST_NOISY_STEP = 1 / 16  # of the range. From a tiny step, one rejection by chance would end the walk.
_PROBE = 1 / 16  # of the tolerance: a move whose effect on the objective the search did not resolve
_REACH = 2.5  # of a quadratic's points, in typical distances to an edge. Nearer ones would leave its curvature unsure.
# Of a quadratic at an edge, in standard errors of the loss. The edge is then about as precise as runs would make it.
_MAX_PREDICTION_ERROR = 0.25


@dataclass(frozen=True)
class _Test:
    """The test of whether candidates are plausible."""

    reference: Candidates
    critical_value: float  # in standard errors
    slack: np.ndarray  # a loss that is too small to count, even if it has no error
    continuity: float  # half the step of a difference between two proportions

    def ranked(self, candidates: Candidates) -> Candidates:
        """Return the candidates with their margins in the test as scores, and only significant violations."""
        lead, error = self.reference.lead_over(candidates)
        margin = np.maximum(self.critical_value * error + self.continuity, self.slack) - lead
        violation = np.where(candidates.may_be_feasible, 0, candidates.violation)
        return candidates._replace(score=margin, violation=violation)

    def passes(self, candidates: Candidates) -> np.ndarray:
        return candidates.may_be_feasible & (self.ranked(candidates).score >= 0)


class _Emulated(Problem):
    """A problem whose candidates are predicted by quadratics, and not run."""

    def __init__(self, problem: Problem, quadratics: Quadratics, best: Candidates) -> None:
        super().__init__(problem.settings, problem.cells, problem.first_replicate, problem.checkpoint)
        self._quadratics = quadratics
        self._best = best

    def evaluate(self, positions: np.ndarray, is_wanted: np.ndarray | bool = True) -> Running[Candidates]:
        yield from ()
        is_wanted = np.broadcast_to(is_wanted, positions.shape[:2])
        return self._ruled_out(positions).replaced(is_wanted, self._quadratics.predict(positions, self._best))


def _unresolved_loss(problem: Problem, best: Candidates) -> Running[np.ndarray]:
    """Return the change in each cell's objective that rounding, or a move well within the tolerance, can make."""
    box = problem.box
    rounding = problem.settings.rounding * np.nan_to_num(abs(best.score), posinf=0)
    steps = np.eye(box.dimensions) * np.where(box.is_integer, 0, _PROBE * problem.tolerance(best.position))
    positions = box.snapped(np.concatenate([best.position + steps, best.position - steps], 1))
    probes = yield from problem.evaluate(positions, (positions != best.position).any(-1) & np.isfinite(best.score))
    changes = np.where(np.isfinite(probes.score), abs(best.lead_over(probes)[0]), np.inf)
    gentler_side = changes.reshape(len(changes), 2, -1).min(1)  # the other may be a cliff
    return np.maximum(rounding, np.nan_to_num(gentler_side, posinf=0).max(1, keepdims=True))


def _make_test(problem: Problem, best: Candidates, safest: Candidates) -> Running[_Test]:
    """Set up the test on fresh draws. `best` has been run on those, and `safest` on the search's."""
    settings = problem.settings
    is_another = safest.is_safe & (safest.position != best.position).any(-1) & bool(settings.spec.limits)
    is_best = safest.is_safe & ~is_another  # with no safe candidate, only the constraints are tested
    reference = (yield from problem.evaluate(safest.position, is_another)).replaced(is_best, best)
    slack = yield from _unresolved_loss(problem, best)
    pools = settings.pools
    if pools.blocks == 1:
        return _Test(reference, 0, slack, 0)
    continuity = 0.5 / pools.runs if settings.quantities[0].is_proportion else 0
    return _Test(reference, float(student_quantile(pools.blocks - 1, _TAIL_PROBABILITY)), slack, continuity)


def _outermost(candidates: Candidates, is_eligible: np.ndarray) -> np.ndarray:
    """Return the index of the eligible candidate that lies farthest out towards each edge, by (cell, edge)."""
    reach = np.concatenate([-candidates.position, candidates.position], -1)
    return np.where(is_eligible[..., None], reach, -np.inf).argmax(1)


def _rivals_worth_running(problem: Problem, found: Found) -> np.ndarray:
    """Return a mask of the rivals to run again: every peak, and the outermost members of the last generation."""
    rivals = found.rivals
    is_wanted = np.isfinite(rivals.violation) & (rivals.position != found.best.position).any(-1)
    if problem.box.is_listed_by(problem.settings.effort.scan):
        return is_wanted
    is_a_member = np.arange(rivals.per_cell) >= rivals.per_cell - problem.settings.effort.population
    is_outermost = np.zeros_like(is_wanted)
    for is_eligible in (is_a_member & is_wanted, is_a_member & (rivals.score == found.best.score)):
        np.put_along_axis(is_outermost, _outermost(rivals, is_eligible), True, 1)
    return is_wanted & (is_outermost | ~is_a_member)


def _walk(
    problem: Problem, test: _Test, best: Candidates, edges: Candidates, is_active: np.ndarray, outward: np.ndarray
) -> Running[np.ndarray]:
    """Walk from a plausible point to each edge, and return the edges' positions, by (cell, edge, parameter)."""
    box = problem.box
    effort = problem.settings.effort
    is_own = outward != 0  # (edge, parameter)
    rounds = effort.climbing_rounds if effort.edge_precision < 1 / 4 else effort.climbing_rounds // 2

    def along(vectors: np.ndarray) -> np.ndarray:
        """The component of each edge's vector along its own parameter."""
        return abs((vectors * is_own).sum(-1))

    def heading_of(moves: np.ndarray) -> np.ndarray:
        """The change in each parameter, for a unit step towards the edge, on the line of the last moves."""
        lengths = along(moves)[..., None]
        return np.where(is_own, outward, moves / np.where(lengths > 0, lengths, np.inf))

    heading = heading_of(edges.position - best.position)
    step = np.maximum(along(edges.position - best.position), along(problem.tolerance(edges.position)))
    if problem.settings.pools.blocks > 1:
        step = np.maximum(step, _FIRST_NOISY_STEP)
    growth = np.full(step.shape, float(_FIRST_GROWTH))
    was_rejected = np.zeros(step.shape, bool)
    overshoot = np.zeros(step.shape)  # how far the edge is taken to lie beyond the last plausible point
    for _ in range(_MAX_STEPS):
        positions = box.moved(edges.position, step[..., None] * heading)
        is_active = is_active & (along(box.values(positions) - box.values(edges.position)) > 0)
        if not is_active.any():
            break
        tried = yield from problem.evaluate(positions, is_active)
        sideways = np.where(is_own, 0, np.minimum(step[..., None] * np.maximum(abs(heading), 1) / 2, 1 / 4))
        tried = yield from climb_to_pass(problem, tried, is_active, sideways, rounds, test.ranked)

        is_accepted = is_active & test.passes(tried)
        is_rejected = is_active & ~is_accepted
        heading = np.where(is_accepted[..., None], heading_of(tried.position - edges.position), heading)
        edges = edges.replaced(is_accepted, tried)
        tolerance = along(problem.tolerance(edges.position))
        is_finest = step <= tolerance * np.where(along(box.is_integer * 1.0) > 0, 2, 1)
        is_located = is_rejected & (is_finest | (step <= effort.edge_precision * along(edges.position - best.position)))
        overshoot = np.where(is_located, np.where(is_finest, step, step / 2), overshoot)
        is_active = is_active & ~is_located

        growth = np.where(is_rejected, 2, growth)
        is_far_too_long = is_rejected & (step > 4 * along(edges.position - best.position))
        step = np.minimum(step * np.select([is_far_too_long, is_rejected | was_rejected], [1 / 4, 1 / 2], growth), 1)
        step = np.maximum(step, tolerance)
        was_rejected = is_rejected
    overshoot = np.where(is_active, 1, overshoot)  # a walk that was cut short rules out nothing beyond it
    return np.clip(edges.position + overshoot[..., None] * outward * ~box.is_integer, 0, 1)


def _predict_edges(
    problem: Problem, test: _Test, found: Found, best: Candidates, edges: Candidates, outward: np.ndarray
) -> Running[tuple[np.ndarray, np.ndarray]]:
    """Walk on a quadratic in place of runs, and return the edges' positions, and whether the runs at each agree.

    The quadratic is fitted to fresh runs over the region that the search's last generation suggests is plausible.
    """
    last_generation = Candidates(*(field[:, -problem.settings.effort.population :] for field in found.rivals))
    peaks = Quadratics.fit(last_generation).peaks()
    # A loss grows as the square of the distance, and its error in proportion, so it is significant from this distance.
    edge_distance = 2 * test.critical_value * peaks.error
    radius = _REACH * edge_distance
    around = peaks.scatter(problem, points_needed(problem.box.dimensions), best.position, radius)
    is_smooth = peaks.is_found & (radius > 0) & np.isfinite(best.score[:, 0])
    quadratics = Quadratics.fit((yield from problem.evaluate(around, is_smooth[:, None])))
    is_active = np.broadcast_to(quadratics.is_precise[:, None], edges.score.shape)
    positions = yield from _walk(_Emulated(problem, quadratics, best), test, best, edges, is_active, outward)
    tried = yield from problem.evaluate(positions, is_active)
    loss, error = best.lead_over(tried)
    predicted_loss, predicted_error = best.lead_over(quadratics.predict(positions, best))
    with np.errstate(invalid="ignore"):
        discrepancy = abs(loss - predicted_loss) + abs(error - predicted_error)
    allowed = _MAX_PREDICTION_ERROR * error
    # An edge close to the winner has almost no error, so each is allowed as much as the farthest that was predicted.
    allowed = np.where(discrepancy <= allowed, allowed, 0).max(1, keepdims=True)
    return positions, is_active & (discrepancy <= allowed)


def find_intervals(
    problem: Problem, found: Found, best: Candidates, safest: Candidates
) -> Running[tuple[np.ndarray, np.ndarray]]:
    """Return the least and the greatest plausible position of each parameter, each with the axes (cell, parameter).

    `problem` has the fresh draws, and `best` is the winner as it did on those.
    """
    box = problem.box
    outward = np.concatenate([-np.eye(box.dimensions), np.eye(box.dimensions)])  # (edge, parameter)
    has_a_winner = np.isfinite(best.violation)
    test = yield from _make_test(problem, best, safest)
    is_wanted = _rivals_worth_running(problem, found) & has_a_winner
    rivals = yield from problem.evaluate(found.rivals.position, is_wanted)

    known = Candidates.concatenate([best, test.reference, rivals])
    is_plausible = test.passes(known)
    is_plausible[:, 0] = True
    edges = known.take(_outermost(known, is_plausible))
    if box.is_listed_by(problem.settings.effort.scan):
        return edges.position.min(1), edges.position.max(1)

    predicted, is_confirmed = edges.position, np.zeros(edges.score.shape, bool)
    if can_be_modelled(problem):
        predicted, is_confirmed = yield from _predict_edges(problem, test, found, best, edges, outward)
    is_active = has_a_winner & ~is_confirmed
    walked = yield from _walk(problem, test, best, edges, is_active, outward)
    positions = np.where(is_confirmed[..., None], predicted, walked)
    return positions.min(1), positions.max(1)
