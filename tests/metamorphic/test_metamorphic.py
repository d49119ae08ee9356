"""An answer does not depend on the units, on how dt is split, on the order of variables, or on what does nothing."""

import pytest

from sweep.request.observers.catalogue import NAMES

from .campaign import NOISY_QUESTIONS, NOISY_SEEDS, difference, random_case
from .questions import QUESTIONS

QUICK_SEEDS = [2, 4]
THOROUGH_SEEDS = [0, 1, 3, 5, 8, 22, NOISY_SEEDS + 1]
SEEDS = [*range(3 * len(QUESTIONS)), *range(NOISY_SEEDS, NOISY_SEEDS + len(NOISY_QUESTIONS))]


def _marks(seed):
    return [] if seed in QUICK_SEEDS else [pytest.mark.thorough if seed in THOROUGH_SEEDS else pytest.mark.exhaustive]


@pytest.mark.parametrize("seed", [pytest.param(seed, marks=_marks(seed)) for seed in SEEDS])
def test_another_form_of_a_community_gives_the_same_answers(seed):
    case = random_case(seed)
    assert not difference(case), f"{case}: {case.form}"


def test_every_observer_has_a_question():
    assert {name for question in QUESTIONS.values() for name in question.observers} == set(NAMES)
