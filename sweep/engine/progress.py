"""Progress: a bar in a terminal or notebook, and plain lines in a log."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from tqdm import tqdm

_LINE_EVERY = 10.0  # seconds
_QUIET_AT_FIRST = 1.0  # seconds


class _Lines:
    """Progress for a log, where a bar that redraws itself would make a mess."""

    def __init__(self, total: int | None, unit: str, label: str) -> None:
        self.total = total
        self.unit = unit
        self.prefix = f"{label}: " if label else ""
        self.began = time.monotonic()
        self.due = self.began + _QUIET_AT_FIRST

    def report(self, done: int) -> None:
        now = time.monotonic()
        if now < self.due or done in (0, self.total):
            return
        self.due = now + _LINE_EVERY
        rate = done / (now - self.began)
        if self.total:
            left = tqdm.format_interval((self.total - done) / rate)
            line = f"{done:,} of {self.total:,} {self.unit}, {rate:,.0f} a second, {left} left"
        else:
            line = f"{done:,} {self.unit}, {rate:,.0f} a second"
        print(self.prefix + line, file=sys.stderr, flush=True)


@contextmanager
def progress(total: int | None, shown: bool, unit: str = "runs", label: str = "") -> Iterator[Callable[[int], None]]:
    """Yields a function to call with the number done, of any known `total`."""
    if not shown:
        yield lambda done: None
    elif sys.stderr.isatty() or "ipykernel" in sys.modules:
        with tqdm(
            desc=label,
            total=total,
            unit=f" {unit}",
            unit_scale=True,
            delay=_QUIET_AT_FIRST,
            smoothing=0.1,
            dynamic_ncols=True,
        ) as bar:
            yield lambda done: bar.update(done - bar.n)
    else:
        yield _Lines(total, unit, label).report
