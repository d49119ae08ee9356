"""Seeded fuzzing of the parsers that we wrote. Any input gives a result or a SweepError, and does so quickly.

Each test spoils good inputs with a few random edits. ECOSWEEP_FUZZ multiplies their number.
"""

import faulthandler
import os
import random
import warnings
from pathlib import Path

import numpy as np
import pytest

import sweep
from sweep.cli import overrides
from sweep.kernels.elements import locate_param, normalise_key
from sweep.request.sources.overlay import overlay
from sweep.request.validating import read_request
from sweep.tables.matrices import read_matrix
from sweep.tables.series import read_series
from sweep.tables.times import read_time_option

SCALE = int(os.environ.get("ECOSWEEP_FUZZ", 1))
PIECES = [
    *"0123456789-+/.,;:_ \t\n\r\"'[]{}()=$%\\#~@eEwWqQTZ",
    *("\x00", "\ufeff", "\xa0", "é", "²", "٣", "−", "–", "🐞", "", "  "),
    *("00", "31", "53", "99", "0000", "9999", "1e308", "1e-320", "9" * 20, "9" * 400),
    *("nan", "inf", "-inf", "NA", "null", "true", "${", "${a}", "jan", "winter", "range("),
]
model = sweep.Model(
    init=lambda p, rng: {"n": 1.0},
    step=lambda state, p, t, rng: state,
    params={"r": 1.0, "A": np.eye(2), "ages": np.ones(3), "k": sweep.Param(2, integer=True), "kind": True},
    coords={"stage": ["young", "old one"], "age": [1, 2, 3]},
    dims={"A": ["stage", "stage"], "ages": ["age"]},
)


def spoil(rng, text):
    for _ in range(rng.choice([0, 1, 1, 1, 2, 3, 6])):
        start = rng.randint(0, len(text))
        end = start + rng.choice([0, 0, 1, 1, 2, 5])
        piece = rng.choice(PIECES) if rng.random() < 0.85 else text[rng.randint(0, len(text)) :][: rng.randint(1, 9)]
        text = text[:start] + piece + text[end:]
    return text


def fuzz(count, make, parse):
    """Both a result and a refusal must come up, or the inputs test nothing."""
    crashes, results = {}, 0
    for seed in range(count * SCALE):
        given = make(random.Random(seed))
        faulthandler.dump_traceback_later(60, exit=True)  # a hang ends the tests, and says where
        try:
            with warnings.catch_warnings(action="ignore"):
                parse(*given)
            results += 1
        except sweep.SweepError:
            pass
        except Exception as error:
            crashes.setdefault(repr(error)[:40], f"seed {seed}: {given!r:.400} gave {error!r:.200}")
        finally:
            faulthandler.cancel_dump_traceback_later()
    assert not crashes, "\n".join(crashes.values())
    assert 0 < results < count * SCALE


TIMES = [
    ["2020-01-31", "2020-02-29", "2020-03-31"],
    ["13/01/2020", "14/01/2020", "15/01/2020"],
    ["1 Jan 20", "8 Jan 20", "15 Jan 20"],
    ["2020-01-01T06:00:00Z", "2020-01-01T12:00:00Z", "2020-01-01T18:00:00+00:00"],
    ["Jan 2020", "Feb 2020", "Mar 2020"],
    ["20200101", "20200102", "20200103"],
    ["spring 2019", "autumn 2019", "winter 2019/20"],
    ["2019 Q3", "2019 Q4", "2020 Q1"],
    ["2020-W52", "2020-W53", "2021-W01"],
    ["2018/19", "2019/20", "2020/21"],
    ["0.5", "1", "1.5"],
    ["1990", "1991", "1993"],
]
TIME_OPTIONS = [
    *({}, {}, {}, {"dayfirst": "true"}, {"time_format": "%d/%m/%Y"}, {"time_format": "number"}),
    *({"time_step": "1 month"}, {"time_step": "7"}, {"time_step": "2 weeks"}),
]


@pytest.mark.thorough
def test_dates():
    def make(rng):
        times = rng.choice(TIMES)
        old, new = rng.choice(times[0]), rng.choice(PIECES)
        spoilt = rng.choice([[spoil(rng, x) for x in times], [x.replace(old, new) for x in times], times])
        options = {key: spoil(rng, value) for key, value in rng.choice(TIME_OPTIONS).items()}
        return spoilt, options, spoil(rng, rng.choice(times))

    def parse(times, options, moment):
        time_grid = read_series({"t": times, "N": [1, 2, 3]}, {"time": "t", "columns": {"N": "N"}, **options}).time_grid
        time_grid.format_time(1), time_grid.describe_steps()
        time_grid.steps_to(read_time_option("start", moment, time_grid.times, options))

    fuzz(300, make, parse)


TABLES = [
    ("year,site,N\n1990,A,3\n1991,A,4.5\n1992,A,NA\n1990,B,7\n1991,B,8\n", {"time": "year", "series": "site"}),
    ('Counts\n\n"year";"N"\r\n1990;1.234,5\r\n1991;3,5\r\n', {"time": "year"}),
    ("year\tmonth\tN\n2020\t1\t3\n2020\t2\t4\n2020\t3\t1e3\n", {"time": ["year", "month"]}),
    ("year,month,day,N\n2020,1,1,3\n2020,1,2,4\n", {"time": ["year", "month", "day"]}),
    ("year,week,N\n2020,52,3\n2020,53,4\n", {"time": ["year", "week"]}),
    ("t,species,n\n1,N,3\n1,P,4\n2,N,5\n", {"time": "t", "variable": "species", "value": "n"}),
    ("sep=;\nN;plot\n10%;1\n20%;2\n", {"where": {"plot": 1}}),
    (",young,old one\nyoung,0,3\nold one,0.2,1/2\n", None),
    ("0 3\n0.2 0.8\n", None),
]


def test_tables():
    def make(rng):
        text, layout = rng.choice(TABLES)
        data = spoil(rng, text).encode(rng.choice(["utf-8"] * 4 + ["utf-16", "cp1252"]), "replace")
        return (
            data[: rng.choice([None] * 9 + [rng.randint(0, len(data))])],
            rng.choice([".csv"] * 9 + [".xlsx"]),
            layout,
        )

    def parse(data, suffix, layout):
        (file := Path(f"table{suffix}")).write_bytes(data)
        if layout is None:
            read_matrix(file, (2, 2), model.labels("A", (2, 2)), {})
        else:
            read_series(file, {"columns": {"N": "N"}, **layout})

    fuzz(400, make, parse)


OVERRIDES = [
    *("params.r=1.5", "grid.r=[1,2,3]", "grid.r=range(1,5,2)", "grid.x={linspace:[0,1,3],sets:[r]}", "~grid.r"),
    *("params.A[young,old one]=2", "params.A=[[1,2],[3,4]]", "params.r={series:[1,2],beyond:repeat,every:2}"),
    *("observe=[{mean:{start:1}},final]", "name='a (b)'", "params.r=1,2", "steps=1e3", "seed=010", "dt=0.5"),
    *("sample={n:4,ranges:{r:{log:[1,2]}}}", "grid.c={cases:{a:{r:1},b:{k:3}}}", "replicates={of:n,sem:0.1}"),
    *("threshold={parameter:r,between:[0,1],of:n_final,level:1}", "params.kind=yes", "+experiment=coexistence"),
]


@pytest.mark.thorough
def test_overrides():
    def parse(*arguments):
        read_request(overlay(*overrides.compose_keys(list(arguments))) | {"model": model})

    fuzz(120, lambda rng: [spoil(rng, given) for given in rng.sample(OVERRIDES, rng.choice([1, 1, 2]))], parse)


def test_elements():
    elements = ["A[young,old one]", "A[0,-1]", "A['young', \"old_one\"]", "ages[3]", "r"]
    fuzz(3000, lambda rng: [spoil(rng, rng.choice(elements))], lambda key: locate_param(model, normalise_key(key)))
