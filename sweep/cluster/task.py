"""The task that computes one shard on a compute node, and decides whether to be requeued."""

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

_MAX_ULPS = 64  # the units in the last place by which a constant may differ between two machines
_MAX_STALLED_ATTEMPTS = 3


@dataclass(frozen=True)
class SubmittedModel:
    """A model's identity and constants at submission, from which a task can tell whether it has since been edited."""

    identity: Identity
    constants: list[np.ndarray]

    @classmethod
    def from_plan(cls, plan: Plan) -> "SubmittedModel":
        return cls(plan.identity, [x for kernel in plan.kernels.values() for x in kernel.program.traced.constants])

    def _has_close_constants(self, other: "SubmittedModel") -> bool:
        """Return whether two models' constants are equal to within rounding.

        `K = jnp.exp(5.0)` at the top of a file may have another last bit on another machine.
        """

        def is_close(a: np.ndarray, b: np.ndarray) -> bool:
            if a.dtype.kind not in "fc":
                return np.array_equal(a, b)
            # A constant in float64 may have been worked out in JAX's default, which is float32.
            was_float32 = np.array_equal(a, a.astype(np.complex64), equal_nan=True)
            rounding = _MAX_ULPS * np.finfo(np.float32 if was_float32 else a.dtype).eps
            largest = np.abs(a[np.isfinite(a)]).max(initial=0)
            return np.allclose(a, b, rtol=rounding, atol=rounding * largest / _MAX_ULPS, equal_nan=True)

        return len(self.constants) == len(other.constants) and all(map(is_close, self.constants, other.constants))

    def adopt(self, plan: Plan) -> Plan:
        """Return a node's plan under the submitted identity, so that every task and the submitter agree on the store.

        Raise an error if the node's model differs from the submitted one by more than the rounding of its constants.
        """
        if plan.identity == self.identity:
            return plan
        local = SubmittedModel.from_plan(plan)
        if local.identity.code != self.identity.code or not self._has_close_constants(local):
            raise SweepError("The model's code, or the version of JAX, is not what was submitted. Submit again.")
        return replace(plan, adopted_identity=self.identity)


# The function that computes one shard, given a request's keys and the model that was submitted.
RunShard: TypeAlias = Callable[[dict[str, Any], SubmittedModel], None]


def stall_reason_file(store: Path) -> Path:
    """Return the path of the file in which a task that gives up writes its reason."""
    return jobs_folder(store) / "stalled.txt"


@dataclass
class Task:
    """A callable that submitit runs to compute one shard of a sweep.

    A task keeps no results of its own. When it is requeued, the store shows what is left to do.
    """

    run: RunShard
    keys: bytes  # the request's keys, pickled separately since a model among them may import from `folders`
    model: SubmittedModel
    folders: list[str]  # where the submitter imports from, such as its script's folder
    store: Path
    shard: tuple[int, int]  # this shard's index, and the number of shards
    seconds: float  # the working time after which SLURM's signal means the time limit, and not pre-emption
    stalled_attempts: int = 0  # consecutive attempts that saved no results
    _began: float = field(default=0.0, init=False)
    _done_before: int = field(default=0, init=False)

    def __call__(self) -> None:
        self._began = time.monotonic()
        self._done_before = self._count_done()
        sys.path += [folder for folder in self.folders if folder not in sys.path]
        index, count = self.shard
        self.run(pickle.loads(self.keys) | {"shard": f"{index}/{count}"}, self.model)

    def _count_done(self) -> int:
        """Count the finished runs or cells of this shard in the store."""
        if not read_metadata(self.store):
            return 0
        store = Store(self.store)
        unfinished = store.unfinished_units(store.absent_parts())
        index, count = self.shard
        return sum(
            size - unfinished.get(part, 0) for part, size in store.chunking.sizes.items() if part % count == index
        )

    def _reason_to_give_up(self) -> str:
        """Update the count of stalled attempts, and return why the task should not be requeued, or "" if it should be.

        Results are saved a part at a time, so a part that outlasts the job would start from nothing each time.
        """
        self.stalled_attempts = 0 if self._count_done() > self._done_before else self.stalled_attempts + 1
        if self.stalled_attempts and time.monotonic() - self._began >= self.seconds:
            what_happened = "used up its time"
        elif self.stalled_attempts >= _MAX_STALLED_ATTEMPTS:
            what_happened = f"was interrupted {self.stalled_attempts} times running"
        else:
            return ""
        return (
            f"A task {what_happened} without finishing one part of the store, so it was not requeued. The replicates "
            "of one cell of a summary or threshold are always one part. Give a longer cluster.time, more cpus or a "
            "GPU, or fewer replicates."
        )

    def checkpoint(self) -> object:
        """Return a submission that requeues this task, or else log the reason for giving up and return None.

        submitit calls this when the job is pre-empted or near its time limit. The reason also goes in
        `stall_reason_file`.
        """
        if reason := self._reason_to_give_up():
            print(reason, file=sys.stderr, flush=True)
            stall_reason_file(self.store).write_text(reason)
            return None
        return require("submitit", "cluster").helpers.DelayedSubmission(self)
