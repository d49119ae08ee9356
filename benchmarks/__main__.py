"""Time ecosweep and each baseline side by side, check that the answers agree, and print the ratios as Markdown."""

import argparse
import platform
import subprocess
import sys
import time
from functools import partial
from importlib.metadata import version
from statistics import median

from . import races, scaling
from .by_statistics import BY_STATISTICS_CHECKS, BY_STATISTICS_RACES
from .checks import checks
from .commands import COMMANDS
from .explorer import explorer
from .filters import FILTERS
from .individuals import INDIVIDUALS
from .noise import NOISE
from .operations import OPERATIONS
from .optima import OPTIMA
from .own_statistics import OWN_STATISTICS
from .questions import QUESTIONS
from .replays import replays
from .sites import sites
from .small import SMALL_CHECKS, SMALL_RACES
from .summaries import SUMMARIES, overheads
from .transitions import TRANSITIONS
from .why import WHY

RACES = races.RACES | COMMANDS | QUESTIONS | OPTIMA | FILTERS | OPERATIONS | SMALL_RACES | SUMMARIES | TRANSITIONS | WHY
RACES |= OWN_STATISTICS
RACES |= INDIVIDUALS | NOISE | BY_STATISTICS_RACES
CHECKS = scaling.CHECKS | SMALL_CHECKS | {"explorer": explorer, "replays": replays, "sites": sites, "checks": checks}
CHECKS |= {"overheads": overheads} | BY_STATISTICS_CHECKS
LONG = 60  # seconds. A contender that takes longer is timed once, so it should compile in its set-up.
SLOW = 10  # seconds. A contender that takes longer is timed once more after its first call.


def timed(function):
    """Call `function`, and return the seconds that it took and its result."""
    began = time.perf_counter()
    result = function()
    return time.perf_counter() - began, result


def contenders(race):
    """List the set-up function of each contender in a race, with ecosweep's first."""
    return [lambda: race.ours, *(set_up for set_up, _ in race.peers.values())]


def compare(name, repeats, whole):
    """Time one race, print its rows, and return whether the answers agree.

    The first call compiles, and the repeats are interleaved. With `whole`, each contender is also timed as a process of
    its own.
    """
    race = RACES[name]()
    functions = [set_up() for set_up in contenders(race)]
    firsts, answers = zip(*map(timed, functions), strict=True)
    times = [[] for _ in functions]
    for _ in range(repeats):
        for own, first, function in zip(times, firsts, functions, strict=True):
            if first > LONG:
                own.append(first)
            elif own and own[0] > SLOW:
                own.append(own[0])
            else:
                own.append(timed(function)[0])
    agreed = True
    for i, (label, (_, target)) in enumerate({"ecosweep": (None, None), **race.peers}.items()):
        once = firsts[i] > LONG
        alone = partial(subprocess.run, [sys.executable, "-m", "benchmarks", name, "--only", str(i)], check=True)
        ratio = median(theirs / ours for theirs, ours in zip(times[i], times[0], strict=True))
        agrees = race.agree(answers[0], answers[i])
        agreed &= agrees
        cells = [
            race.work * (i == 0),
            label,
            f"{median(times[i]):.3g}",
            "timed once" if once else f"{firsts[i]:.1f}",
            f"{timed(alone)[0]:.1f}" if whole and not once and not race.is_whole else "",
            f"{ratio:.3g}×" * (i > 0),
            f"{target:.3g}×, {'met' if ratio >= target else '**missed**'}" if target else "",
        ]
        print("|", " | ".join(cells), "|", "" if agrees else "ANSWERS DIFFER", flush=True)
    return agreed


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"by default, all of: {', '.join([*RACES, *CHECKS])}")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--quick", action="store_true", help="leave out the whole-process times")
    parser.add_argument("--only", type=int, help=argparse.SUPPRESS)
    given = parser.parse_args()
    names = given.names or [*RACES, *CHECKS]
    if unknown := set(names) - {*RACES, *CHECKS}:
        parser.error(f"unknown: {', '.join(unknown)}")
    if given.only is not None:
        contenders(RACES[names[0]]())[given.only]()()
        return 0
    print(f"Python {platform.python_version()}, JAX {version('jax')}\n")
    print(
        "| Work | Contender | Steady (s) | First call (s) | Process (s) | Our lead | Target |\n"
        "|---|---|---|---|---|---|---|"
    )
    agreed = [compare(name, given.repeats, not given.quick) for name in names if name in RACES]
    for name in names:
        CHECKS.get(name, lambda: None)()
    return int(not all(agreed))


sys.exit(main())
