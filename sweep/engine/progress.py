"""Progress: a bar in a terminal or notebook, and plain lines in a log."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from tqdm import tqdm

_LINE_EVERY = 10.0  # seconds


@contextmanager
def progress(total: int | None, shown: bool, unit: str = "runs", label: str = "") -> Iterator[Callable[[int], None]]:
    """Yields a function to call with the number done, of any known `total`. Nothing shows in the first second."""
    if not shown:
        yield lambda done: None
    elif sys.stderr.isatty() or "ipykernel" in sys.modules:
        with tqdm(
            None, label, total, unit=f" {unit}", unit_scale=True, delay=1, smoothing=0.1, dynamic_ncols=True
        ) as bar:
            yield lambda done: bar.update(done - bar.n)
    else:
        began = time.monotonic()
        due = began + 1

        def line(done: int) -> None:
            nonlocal due
            now = time.monotonic()
            if now >= due and done and done != total:
                rate, due = done / (now - began), now + _LINE_EVERY
                said = f"{done:,} {unit}, {rate:,.0f} a second"
                if total:
                    left = tqdm.format_interval((total - done) / rate)
                    said = f"{done:,} of {total:,} {unit}, {rate:,.0f} a second, {left} left"
                print(f"{label}: " * bool(label) + said, file=sys.stderr, flush=True)

        yield line
