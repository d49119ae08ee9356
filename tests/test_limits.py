"""Past a limit comes a refusal, before any large allocation: these run under a cap on memory."""

import re
import subprocess
import sys
from pathlib import Path

import openpyxl
import pytest

from tests.conftest import only_on_linux

SCRIPT = """
import itertools, resource, jax.numpy as jnp, psutil, sweep
from sweep.cli.overrides import to_hydra_arguments

sweep.run("learning_parasitoid", dry_run=True), sweep.fit
cap = psutil.Process().memory_info().vms + 2 * 10**9
resource.setrlimit(resource.RLIMIT_AS, (cap, cap))
run = lambda **keys: sweep.run("learning_parasitoid", **keys)
probes = lambda file: sweep.probes(file, time="t", columns={"N": "N"})
FILES = "aliases", "references", "deep", "long"
nested = [1]
for _ in range(12):
    nested = [nested] * 9
wide = sweep.Model(outputs=lambda s, p: {"y": jnp.ones((10**5, 10**5)).sum()}, params={})
for attempt in (
    lambda: run(steps=10**9, replicates=1000),
    lambda: run(steps=10**8),
    lambda: run(steps=10**5, observe=[{"wavelet": {"periods": list(range(1, 10**4))}}]),
    lambda: run(replicates=10**9, observe=["final"], output="a.zarr"),
    lambda: run(sample={"n": 10**8, "ranges": {"m": [0, 0.5]}}),
    lambda: run(grid={"m": range(10**12)}),
    lambda: run(grid={"m": itertools.repeat(0.5)}),
    lambda: run(observe=nested),
    lambda: run(params={"m": nested}),
    lambda: sweep.run(wide),
    *(lambda name=name: sweep.run(experiment=name, config_dir=".") for name in FILES),
    lambda: probes("rows.csv"),
    lambda: probes("wide.xlsx"),
    lambda: to_hydra_arguments(["grid.m=" + "[" * 1000]),
    lambda: to_hydra_arguments(["-m", "seed=range(0,10000000000)"]),
):
    try:
        attempt()
    except sweep.SweepError as error:
        print(error)
print(open("/proc/self/status").read().partition("VmHWM:")[2].split()[0])  # getrusage would count the parent's peak
"""


@only_on_linux("a cap on memory that is enforced")
@pytest.mark.thorough
def test_what_is_too_big_is_refused_under_a_cap_on_memory():
    def levels(first, refer):
        return "\n".join([first, *(f"a{i + 1}: &a{i + 1} [{', '.join([refer.format(i)] * 9)}]" for i in range(9))])

    files = {
        "aliases": levels("a0: &a0 [1]", "*a{}"),
        "references": levels("a0: [1]", "'${{a{}}}'"),
        "deep": "steps: " + "[" * 10**5,
        "long": "#" * 3 * 10**6,
    }
    Path("experiment").mkdir()
    for name, text in files.items():
        Path("experiment", f"{name}.yaml").write_text(text)
    Path("rows.csv").write_text("t,N\n" + "1\n" * 2 * 10**7)
    book = openpyxl.Workbook()
    book.active.cell(3 * 10**5, 1, "far")
    for row in range(1, 1300):
        book.active.cell(row, 16384, 1)
    book.save("wide.xlsx")
    *errors, peak = subprocess.check_output([sys.executable, "-c", SCRIPT], text=True).splitlines()
    assert len(errors) == 18
    assert not [error for error in errors if not re.search("limit|too big|at most|one finite", error)]
    assert int(peak) < 10**6  # kilobytes
