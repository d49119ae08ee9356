"""Metamorphic tests: write a random community in two ways, and compare the answers.

python -m tests.metamorphic.campaign FIRST_SEED COUNT [--change NAME]

The second form has every change that applies. `--change` keeps only one, to find which makes a difference.
"""

import argparse
import math
import random
import sys
import time
import warnings
from collections import Counter
from dataclasses import dataclass, fields, replace

import jax
import numpy as np

import sweep

from .communities import FLOWS, RANDOM, WITH_NOISE, Community, Form
from .questions import QUESTIONS, STEPS

# The default rtol is 1e-6 in each of the solver's steps. A rare species multiplies up the errors of some hundreds.
TOLERANCE = 1e-3
NOISY_SEEDS = 100_000  # the first seed of the communities with noise in continuous time
NOISY_QUESTIONS = ("states", "events", "invasion", "lyapunov", "moments", "equilibria")


@dataclass(frozen=True)
class Case:
    question: str
    community: Community
    awkward: str
    precision: str
    form: Form

    def __str__(self):
        return ", ".join(filter(None, [self.question, self.community.dynamics, self.awkward, self.precision]))


def _is_possible(dynamics, awkward):
    if dynamics in ("exact", "leap"):  # whole individuals, at rates that are not negative
        return awkward in ("", "slow", "at rest")
    return dynamics in FLOWS or awkward not in ("stiff", "winter")


def _random_form(rng, question, community):
    def factor():
        """A power of two changes no rounding, so a random run then keeps its draws."""
        return 2.0 ** rng.randint(-30, 30) if community.dynamics in RANDOM else 10 ** rng.uniform(-9, 9)

    units = {name: factor() for name in (*community.variables, "harvest", "K", "weather")}
    if question == "cycles":
        del units["J"]
    if question == "partition" or (question in ("invasion", "growth") and community.dynamics in RANDOM + WITH_NOISE):
        # Over a finite time this is the growth of the stages' total, whose make-up swings with the weather.
        units["A"] = units["J"]
    can_split = QUESTIONS[question].allows_split and community.dynamics in ("rates", "delays", "mean")
    return Form(
        units=units,
        time=1.0 if question == "likelihood" else factor(),
        split=rng.choice([1, 2, 7]) if can_split else 1,
        is_reordered=rng.random() < 0.5,
        box=rng.choice([1, 10, 1e4]),
        has_inert_variable=rng.random() < 0.5,
        has_idle_step=rng.random() < 0.3,
    )


def random_case(seed):
    rng = random.Random(seed)
    question = list(QUESTIONS)[seed % len(QUESTIONS)]
    dynamics = rng.choice(QUESTIONS[question].dynamics)
    if seed >= NOISY_SEEDS:
        question, dynamics = NOISY_QUESTIONS[(seed - NOISY_SEEDS) % len(NOISY_QUESTIONS)], rng.choice(WITH_NOISE)
    awkward = rng.choice([kind for kind in QUESTIONS[question].awkward if _is_possible(dynamics, kind)])
    community = Community.draw(rng, dynamics, awkward)
    precision = rng.choice(["float32", "float64"])
    form = _random_form(rng, question, community)
    if awkward == "winter" and precision == "float32":
        # In most units a season's end is rounded, by up to 4e-6 of a late step. Winter's rates are so high that this
        # changes that step's survival by 5e-4, which makes it another community. A power of two rounds nothing.
        form = replace(form, time=2.0 ** round(math.log2(form.time)))
    return Case(question, community, awkward, precision, form)


def _answers(case, form):
    keys, read = QUESTIONS[case.question].ask(case.community, form)
    if case.awkward == "stiff":
        keys["solver"] = keys.get("solver", {}) | {"stiff": True}
    keys = {"steps": STEPS * form.split, "precision": case.precision, "progress": False, "devices": 1, **keys}
    with warnings.catch_warnings(record=True, action="always") as caught:
        ds = sweep.run(case.community.model(form), **keys)
    warned = [str(each.message) for each in caught if issubclass(each.category, sweep.SweepWarning)]
    # A factor over one unit of time rightly overflows if that unit is long enough.
    return read(ds), [message for message in warned if "a factor over one unit of time" not in message]


def difference(case):
    """How the two forms differ, in words. Nothing if they agree, and the second has no warning of its own."""
    (first, expected_warnings), (second, warned) = (_answers(case, form) for form in (Form(), case.form))
    said = f" Warning: {warned[0]}" if warned and not expected_warnings else ""
    for name, (values, floor) in first.items():
        other = second[name].values
        if np.shape(values) != np.shape(other):
            return f"{name} has the shape {np.shape(other)} in place of {np.shape(values)}.{said}"
        if not np.isfinite(values).all():
            return f"{name} is not finite in the first form. {' '.join(expected_warnings)}"
        is_close = np.isclose(other, values, rtol=TOLERANCE, atol=TOLERANCE * floor)
        if not is_close.all():
            at = np.argmin(is_close)
            return f"{name} is {np.ravel(other)[at]:.6g} in place of {np.ravel(values)[at]:.6g}.{said}"
    return said.strip()


def _verdict(seed, change):
    case = random_case(seed)
    if change:
        case = replace(case, form=Form(**{change: getattr(case.form, change)}))
    try:
        found = difference(case)
        verdict = "agree" if not found else "warn" if "Warning: " in found else "differ in silence"
    except sweep.SweepError as error:
        found, verdict = str(error), "are refused"
    if found:
        print(f"seed {seed} ({case}): {found[:400]}", flush=True)
    return verdict


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("first", type=int)
    parser.add_argument("count", type=int)
    parser.add_argument("--change", choices=[field.name for field in fields(Form)])
    given = parser.parse_args()

    began = time.monotonic()
    verdicts = Counter()
    for seed in range(given.first, given.first + given.count):
        verdicts[_verdict(seed, given.change)] += 1
        if verdicts.total() % 50 == 0:
            jax.clear_caches()  # or the process runs out of memory maps
    said = ", ".join(f"{number} {words}" for words, number in verdicts.items())
    print(f"ecosweep {sweep.__version__}, JAX {jax.__version__}: {said}, in {time.monotonic() - began:.0f} s")
    return int(verdicts["agree"] < given.count)


if __name__ == "__main__":
    sys.exit(main())
