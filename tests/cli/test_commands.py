import os
import re
import shutil
import subprocess
import sys
import time
from pathlib import Path
from types import SimpleNamespace

import pytest

import sweep
from sweep.engine.progress import progress
from sweep.request.sources import experiments
from tests.conftest import RICKER, ROOT, assert_same_bits, cli, exhaustive_if


def test_listing_describing_and_a_dry_run(call):
    assert "outcome_map" in call()
    assert "strength of learning" in call("describe", "learning_parasitoid")
    printed = call("+experiment=coexistence", "dry_run=true")
    assert "3,168,000" in printed
    assert "bean 2 x m 3 x gamma 11 x a 48 x replicate 1,000" in printed
    assert not list(Path().iterdir())


@pytest.mark.thorough
def test_a_run_from_command_to_figures():
    arguments = [
        "+experiment=coexistence",
        "replicates=4",
        "params.noise=1",
        "grid.gamma=[0,0.6]",
        "output=my (1st) run.zarr",
    ]
    planned, printed = cli(*arguments, "dry_run=true"), cli(*arguments)
    assert "2,304 ok" in printed
    assert f"in {sum(file.is_file() for file in Path('my (1st) run.zarr').rglob('*'))} files" in planned
    figures = {f"my (1st) run.{name}.{kind}" for name in ("panels", "map") for kind in ("png", "pdf")}
    assert {file.name for file in Path().iterdir()} == {"my (1st) run.zarr", *figures}
    expected = sweep.run(experiment="coexistence", replicates=4, params={"noise": 1}, grid={"gamma": [0, 0.6]})
    assert_same_bits(expected, sweep.open("my (1st) run.zarr"))


def test_status_resume_plot_and_export(call):
    call(RICKER, "replicates=9000", "steps=2000", "observe=[extinction]", "shard=0/2", "output=a.zarr")
    assert "unfinished" in call("status", "a.zarr")
    assert not Path("a.overview.png").exists()
    assert "9,000 ok" in call("resume", "a.zarr", "devices=1")
    Path("a.overview.png").unlink()
    assert Path(call("plot", "a.zarr").split()[0]).exists()
    assert len(Path(call("export", "a.zarr", "a.csv").strip()).read_text().splitlines()) == 9001


@pytest.mark.parametrize("output", [[], ["output=results/a.zarr"]])
@pytest.mark.thorough
def test_each_multirun_job_has_its_own_store(call, output):
    call(RICKER, "params.N0=1,2", "--multirun", "figures=false", *output)
    assert sorted(sweep.open(store)["N"][0] for store in Path("results").glob("*.zarr")) == [1, 2]


def test_a_users_experiments(call):
    Path("mine/experiment").mkdir(parents=True)
    body = f"model: {RICKER[6:]}\nparams:\n  K: .5e2\n  N0: ${{params.K}}\nfigures: false\n"
    Path("mine/experiment/good.yaml").write_text("# @package _global_\n" + body)
    Path("mine/experiment/headless.yaml").write_text(body)
    Path("mine/experiment/broken.yaml").write_text("# @package _global_\nparams: [1")
    call("--config-dir", "mine", "+experiment=good", "params.K=70", "output=a.zarr")
    assert sweep.open("a.zarr")["N"][0] == 70
    assert sweep.run(experiment="good", config_dir="mine")["N"][0] == 50
    assert sweep.run(experiment="headless", config_dir="mine")["N"][0] == 50
    assert "broken.yaml" in call("--config-dir", "mine", "+experiment=broken", code=2)
    Path("mine/experiment/coexistence.yaml").write_text(body)
    assert "name of a built-in" in call("--config-dir", "mine", "+experiment=coexistence", code=2)


@pytest.mark.slow
def test_a_fit_from_yaml(call):
    shutil.copytree(ROOT / "examples", "examples")
    keys = "--config-dir", "examples/conf", "+experiment=ricker_fit"
    assert "converged" in call(*keys, "fit.bootstrap=0")
    with pytest.warns(sweep.SweepWarning, match="32 refits"):
        assert "too narrow" in call(*keys, "fit.bootstrap=32", "output=fit.zarr")
    assert "32 ok" in call(RICKER, "sample.table=fit.zarr", "observe=[extinction]", "figures=false")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["+experiment=coexistance"], "Did you mean 'coexistence'"),
        (["+experiment=coexistence", "+replicats=3"], "Did you mean 'replicates'"),
        (["+experiment=coexistence", "params.nosie=3"], "Did you mean 'noise'"),
        (["+experiment=coexistence", "params.noise=nan"], "params.noise=nan"),
        (["+experiment=coexistence", "params.gamma=1"], "grid.gamma=null"),
        (["+experiment=coexistence", "grid.gamma=[]"], "empty"),
        (["+experiment=coexistence", "grid.gamma=[0,"], "cannot be read"),
        (["+experiment=coexistence", "grid.gamma=0,1"], "--multirun"),
        (["replicates=3"], "model=None"),
        (["statsu"], "neither a command"),
        (["status"], "status STORE"),
        (["status", "nowhere"], "does not exist"),
    ],
)
def test_errors_are_one_paragraph(call, arguments, message):
    printed = call(*arguments, code=2)
    assert message in printed
    assert printed.count("\n") == 1
    assert not list(Path().iterdir())


@pytest.mark.parametrize("terminal", [False, True])
def test_progress_is_a_bar_on_a_terminal_and_lines_elsewhere(terminal, monkeypatch):
    termios = pytest.importorskip("termios") if terminal else None
    reader, writer = os.openpty() if terminal else os.pipe()
    if terminal:
        termios.tcsetwinsize(writer, (24, 100))
    with open(writer, "w", newline="") as stream:
        monkeypatch.setattr("sys.stderr", stream)
        with progress(100, shown=True) as report:
            time.sleep(1.1)
            report(50)
        printed = os.read(reader, 10**4).decode()
    assert ("runs/s" if terminal else "50 of 100 runs") in printed
    assert ("\r" in printed.replace("\r\n", "\n")) == terminal


def test_compiling_is_a_stage_that_does_not_count_in_the_time_left(monkeypatch, capsys):
    clock = SimpleNamespace(now=0.0)
    monkeypatch.setattr("sweep.engine.progress.time", SimpleNamespace(monotonic=lambda: clock.now))
    with progress(100, shown=True, is_compiling=lambda: clock.now <= 30) as report:
        for clock.now, done in [(15, 0), (30, 0), (32, 50)]:
            report(done)
    assert capsys.readouterr().err == "compiling\n50 of 100 runs, 25 a second, 00:02 left\n"


# What an experiment has to say about its own results.
DUE_WARNINGS = {
    "coexistence_sensitivity": "are censored",
    "contest_equilibria": "the others are left out",
    "outcome_basins": "changes with time",
    "coevolution_equilibria": "changes with time",
}
# Prefixes of the experiments that CI only plans, since they are long to run or to compile.
LONG = ("delay_", "latin_", "coevolution_r", "coevolution_p", "coevolution_e", "coexistence_s", "invasibility")
LONG += ("defence_equilibrium", "learning_share", "outcome_basins")


@pytest.mark.thorough
@pytest.mark.parametrize("name", [name for name in experiments.find("experiment") if name.startswith(LONG)])
def test_each_long_experiment_can_be_planned(name):
    assert sweep.run(experiment=name, dry_run=True).attrs["runs"] > 0


@pytest.mark.slow
@pytest.mark.parametrize("name", exhaustive_if(experiments.find("experiment"), lambda name: name.startswith(LONG)))
def test_every_experiment_runs_at_full_size_and_draws_its_figures(name, call, recwarn):
    assert f"{name}: complete" in call(f"+experiment={name}")
    warned = [str(own.message) for own in recwarn if own.category is sweep.SweepWarning]
    assert bool(warned) == (name in DUE_WARNINGS), warned
    assert all(re.search(DUE_WARNINGS[name], message) for message in warned), warned
    assert len(list(Path("results").glob("*.png"))) == len(experiments.compose({"experiment": name}, None).figures)


def test_resuming_draws_no_figure_where_none_was_wanted(call):
    call(RICKER, "replicates=9000", "steps=2000", "observe=[extinction]", "shard=0/2", "output=a.zarr", "figures=false")
    assert "9,000 ok" in call("resume", "a.zarr")
    assert [file.name for file in Path().iterdir()] == ["a.zarr"]


def test_a_clone_without_links_works():
    for folder in ("sweep", "kernels", "conf"):
        shutil.copytree(ROOT / folder, folder, ignore=shutil.ignore_patterns("kernels", "conf", "__pycache__"))
    for link in ("kernels", "conf"):
        Path("sweep", link).write_text(f"../{link}")  # as git writes a link where there are none
    script = "import sweep.kernels, sweep.conf; print(sweep.kernels.__file__, sweep.conf.__file__)"
    found = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert [Path(file).parent for file in found] == [Path.cwd() / "kernels", Path.cwd() / "conf"]


def _python(script, **options):
    return subprocess.run([sys.executable, "-c", script], check=True, capture_output=True, text=True, **options).stdout


@pytest.mark.parametrize("arguments", [[], ["--help"], ["stepz=1"]])
def test_help_and_a_misspelt_key_load_no_large_library(arguments):
    script = f"""
import sys
from sweep.cli.main import main
main({arguments})
print("loaded:", *{{"jax", "pandas", "xarray", "zarr", "matplotlib", "scipy"}} & set(sys.modules))
"""
    assert _python(script).splitlines()[-1] == "loaded:"


@pytest.mark.thorough
def test_the_process_that_draws_needs_no_jax():
    """It could not fork again if it had."""
    _python("import sys, sweep.figures, sweep.store.reading; sweep.figures.warm_up(); assert 'jax' not in sys.modules")


@pytest.mark.thorough
def test_python_can_take_its_kernels_from_the_commands_cache(tmp_path):
    environment = os.environ | {"XDG_CACHE_HOME": str(tmp_path)}
    cli("model=learning_parasitoid", "params.noise=1", "steps=9", "figures=false", env=environment)
    script = """
import jax, sweep
jax.numpy.ones(3) + 1  # as in a notebook, something has been compiled before
hits = []
jax.monitoring.register_event_listener(lambda event, **more: hits.append(event.endswith("cache_hits")))
sweep.run("learning_parasitoid", params={{"noise": 2}}, steps=9, compile_cache={})
print(any(hits))
"""
    assert [_python(script.format(on), env=environment).strip() for on in (False, True)] == ["False", "True"]
