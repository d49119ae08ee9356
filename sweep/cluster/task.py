"""What runs on a node."""

import pickle
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from sweep.engine.plan import Plan
from sweep.kernels.errors import SweepError, require
from sweep.kernels.runtime.tracing.identity import Identity
from sweep.store.reading import Store, read_metadata

from .slurm import jobs_folder

_ULPS = 64  # by which a constant may differ between two machines
_MOST_FRUITLESS_TRIES = 3


@dataclass(frozen=True)
class SubmittedModel:
    """What a task needs to tell whether the model has been edited since it was submitted."""

    identity: Identity
    constants: list[np.ndarray]

    @classmethod
    def of(cls, plan: Plan) -> "SubmittedModel":
        return cls(plan.identity, [x for kernel in plan.kernels.values() for x in kernel.program.traced.constants])

    def _has_the_constants_of(self, other: "SubmittedModel") -> bool:
        """But for rounding: `K = jnp.exp(5.0)` at the top of a file may have another last bit on another machine."""

        def is_close(a: np.ndarray, b: np.ndarray) -> bool:
            if a.dtype.kind not in "fc":
                return np.array_equal(a, b)
            # A constant in float64 may have been worked out in JAX's default, which is float32.
            was_float32 = np.array_equal(a, a.astype(np.complex64), equal_nan=True)
            rounding = _ULPS * np.finfo(np.float32 if was_float32 else a.dtype).eps
            largest = np.abs(a[np.isfinite(a)]).max(initial=0)
            return np.allclose(a, b, rtol=rounding, atol=rounding * largest / _ULPS, equal_nan=True)

        return len(self.constants) == len(other.constants) and all(map(is_close, self.constants, other.constants))

    def adopt(self, plan: Plan) -> Plan:
        """A node's own plan, under the submitted identity, so that every task and the submitter agree on the store."""
        if plan.identity == self.identity:
            return plan
        here = SubmittedModel.of(plan)
        if here.identity.code != self.identity.code or not self._has_the_constants_of(here):
            raise SweepError("The model's code, or the version of JAX, is not what was submitted. Submit again.")
        return replace(plan, adopted_identity=self.identity)


RunShard: TypeAlias = Callable[[dict[str, Any], SubmittedModel], None]  # given a request's keys


def stall_note(store: Path) -> Path:
    """A file that is there if a task has given up, and says why."""
    return jobs_folder(store) / "stalled.txt"


@dataclass
class Task:
    """One shard. It keeps no results of its own: when it is requeued, the store says what is left."""

    run: RunShard
    keys: bytes  # pickled apart, since a model among them may import from `folders`
    model: SubmittedModel
    folders: list[str]  # where the submitter imports from, such as its script's folder
    store: Path
    shard: tuple[int, int]  # which, of how many
    seconds: float  # of work, after which SLURM's signal means that the time is up
    fruitless_tries: int = 0  # in a row
    _began: float = field(default=0.0, init=False)
    _done_before: int = field(default=0, init=False)

    def __call__(self) -> None:
        self._began = time.monotonic()
        self._done_before = self._count_done()
        sys.path += [folder for folder in self.folders if folder not in sys.path]
        index, count = self.shard
        self.run(pickle.loads(self.keys) | {"shard": f"{index}/{count}"}, self.model)

    def _count_done(self) -> int:
        """The runs or cells of this shard that the store holds."""
        if not read_metadata(self.store):
            return 0
        store = Store(self.store)
        lacking = store.lacking(store.absent())
        index, count = self.shard
        return sum(size - lacking.get(part, 0) for part, size in store.chunking.sizes.items() if part % count == index)

    def _why_give_up(self) -> str:
        """Results are saved a part at a time, so a part that outlasts the job would start from nothing each time."""
        self.fruitless_tries = 0 if self._count_done() > self._done_before else self.fruitless_tries + 1
        if self.fruitless_tries and time.monotonic() - self._began >= self.seconds:
            what_happened = "used up its time"
        elif self.fruitless_tries >= _MOST_FRUITLESS_TRIES:
            what_happened = f"was interrupted {self.fruitless_tries} times running"
        else:
            return ""
        return (
            f"A task {what_happened} without finishing one part of the store, so it was not requeued. The replicates "
            "of one cell of a summary or threshold are always one part. Give a longer cluster.time, more cpus or a "
            "GPU, or fewer replicates."
        )

    def checkpoint(self) -> Any:
        """submitit calls this when the job is pre-empted or near its time limit, and requeues what it returns."""
        if reason := self._why_give_up():
            print(reason, file=sys.stderr, flush=True)
            stall_note(self.store).write_text(reason)
            return None
        return require("submitit", "cluster").helpers.DelayedSubmission(self)
