"""Progress: a bar in a terminal or notebook, and plain lines in a log.

Compiling before the first result is a stage of its own, which does not count in the rate or the time that is left.
"""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from tqdm import tqdm

_LINE_INTERVAL = 10.0  # seconds
_INITIAL_DELAY = 1.0  # seconds


class _LogProgress:
    """Progress for a log, where a bar that redraws itself would make a mess."""

    def __init__(self, total: int | None, unit: str, label: str) -> None:
        self.total = total
        self.unit = unit
        self.prefix = f"{label}: " if label else ""
        self.opened = self.began = time.monotonic()
        self.due = self.began + _INITIAL_DELAY
        self.has_announced_compiling = False

    def compiling(self) -> None:
        """Restart the clock, and say once that a kernel is being compiled."""
        self.began = time.monotonic()
        self.due = self.began + _INITIAL_DELAY
        if self.began > self.opened + _INITIAL_DELAY and not self.has_announced_compiling:
            print(f"{self.prefix}compiling", file=sys.stderr, flush=True)
            self.has_announced_compiling = True

    def report(self, done: int) -> None:
        """Print the count, the rate and any time left, if a line is due."""
        now = time.monotonic()
        if now < self.due or done in (0, self.total):
            return
        self.due = now + _LINE_INTERVAL
        rate = done / (now - self.began)
        if self.total:
            left = tqdm.format_interval((self.total - done) / rate)
            line = f"{done:,} of {self.total:,} {self.unit}, {rate:,.0f} a second, {left} left"
        else:
            line = f"{done:,} {self.unit}, {rate:,.0f} a second"
        print(self.prefix + line, file=sys.stderr, flush=True)

    def close(self) -> None:
        """Do nothing, since lines leave nothing to clear up."""


class _BarProgress:
    """Progress for a terminal or a notebook."""

    def __init__(self, total: int | None, unit: str, label: str) -> None:
        self.total = total
        self.unit = unit
        self.label = label
        self.stage: tqdm | None = None  # a clock, while the kernel is compiled
        self.bar: tqdm | None = None

    def compiling(self) -> None:
        """Show or update a clock in place of the bar."""
        if self.stage is None:
            self.close()
            prefix = f"{self.label}: " if self.label else ""
            self.stage = tqdm(desc=f"{prefix}compiling", bar_format="{desc} [{elapsed}]", delay=_INITIAL_DELAY)
        self.stage.update(0)

    def report(self, done: int) -> None:
        if self.bar is None:
            self.close()
            self.bar = tqdm(
                desc=self.label,
                total=self.total,
                unit=f" {self.unit}",
                unit_scale=True,
                delay=_INITIAL_DELAY,
                smoothing=0.1,
                dynamic_ncols=True,
            )
        self.bar.update(done - self.bar.n)

    def close(self) -> None:
        for shown in (self.stage, self.bar):
            if shown is not None:
                shown.close()
        self.stage = self.bar = None


@contextmanager
def progress(
    total: int | None,
    shown: bool,
    unit: str = "runs",
    label: str = "",
    is_compiling: Callable[[], bool] = lambda: False,
) -> Iterator[Callable[[int], None]]:
    """Show progress towards `total`, which may be unknown, unless `shown` is false.

    The context yields a function to call, several times a second, with the number done so far.
    """
    if not shown:
        yield lambda done: None
        return
    is_interactive = sys.stderr.isatty() or "ipykernel" in sys.modules
    display = _BarProgress(total, unit, label) if is_interactive else _LogProgress(total, unit, label)

    def report(done: int) -> None:
        if not done and is_compiling():
            display.compiling()
        else:
            display.report(done)

    try:
        report(0)
        yield report
    finally:
        display.close()
