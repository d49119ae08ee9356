"""tasks.py installs only when it has to, says why when it cannot, and is what the README, make and CI call."""

import os
import re
import subprocess
import sys

import pytest
import yaml

import tasks
from tests.conftest import ROOT

WORKFLOWS = ROOT / ".github" / "workflows"


@pytest.fixture
def clone(tmp_path, monkeypatch):
    """A folder in which tasks.py works as in a fresh clone."""
    (tmp_path / "pyproject.toml").write_bytes((ROOT / "pyproject.toml").read_bytes())
    (tmp_path / "constraints.txt").touch()
    monkeypatch.setattr(tasks, "ROOT", tmp_path)
    monkeypatch.setattr(tasks, "PROGRAMS", tmp_path / ".venv" / tasks.PROGRAMS.name)
    monkeypatch.setattr(tasks, "VENV", tmp_path / ".venv")
    monkeypatch.setattr("signal.signal", lambda *arguments: None)
    return tmp_path


@pytest.fixture
def run_task(clone, monkeypatch):
    """A function that runs a task with mock programs, and returns the arguments of each call.

    A call fails with the code 3 if `failing` is among its arguments.
    """

    def run(*arguments, failing=None):
        calls = []

        def call(command, cwd):
            calls.append(command[1:])
            if "venv" in command:
                tasks.PROGRAMS.mkdir(parents=True)
                for name in ("python", "python.exe", "pip3", "pip3.exe"):
                    (tasks.PROGRAMS / name).touch()
            return 3 * (failing in command)

        monkeypatch.setattr(subprocess, "call", call)
        monkeypatch.setattr(sys, "argv", ["tasks.py", *arguments])
        tasks.main()
        return calls

    return run


def installed_by(calls):
    return [call[-1] for call in calls if "pip" in call]


def test_a_task_installs_once_and_passes_on_its_arguments(run_task):
    first = run_task("run")
    assert first[0] == ("-m", "venv", ".venv")
    assert installed_by(first) == ["."]
    assert run_task("run", "grid.m=[0.4, 0.8]") == [("-m", "sweep", "+experiment=coexistence", "grid.m=[0.4, 0.8]")]
    assert run_task("test", "-k", "a or b")[-1][-2:] == ("-k", "a or b")


def test_an_extra_stands_for_those_that_it_includes(run_task):
    assert installed_by(run_task("install-dev")) == [".[dev]"]
    assert installed_by(run_task("test") + run_task("run")) == []
    assert installed_by(run_task("benchmarks")) == [".[benchmarks]"]


def test_a_change_of_versions_installs_again(run_task, clone):
    run_task("run")
    later = (clone / ".venv" / "base").stat().st_mtime + 10
    os.utime(clone / "constraints.txt", (later, later))
    assert installed_by(run_task("run")) == ["."]


@pytest.mark.parametrize(("failing", "installed_next"), [("venv", [".[test]"]), ("pip", [".[test]"]), ("pytest", [])])
def test_a_failure_gives_its_code_and_can_be_tried_again(run_task, clone, failing, installed_next):
    with pytest.raises(SystemExit) as stopped:
        run_task("test", failing=failing)
    assert stopped.value.code == 3
    assert (clone / ".venv").exists() == (failing != "venv")
    assert installed_by(run_task("test")) == installed_next


def test_linting_a_clone_without_links_says_so(run_task):
    with pytest.raises(SystemExit, match="symbolic links"):
        run_task("lint")


def test_a_folder_in_the_way_is_left_alone(run_task, clone):
    (clone / ".venv" / "mine").mkdir(parents=True)
    with pytest.raises(SystemExit, match="no Python that works here"):
        run_task("run")
    assert os.listdir(clone / ".venv") == ["mine"]


@pytest.mark.parametrize(
    ("version", "system", "machine", "reason"),
    [
        ((3, 9), "darwin", "arm64", r"needs Python 3\.11 to"),
        ((3, 99), "linux", "x86_64", r"needs Python 3\.11 to"),
        ((3, 13), "darwin", "x86_64", "Intel Macs"),
        ((3, 13), "win32", "win-arm64", "for win-arm64"),
        ((3, 11), "darwin", "arm64", "^$"),
        ((3, 14), "win32", "win-amd64", "^$"),
    ],
)
def test_a_python_that_cannot_work_is_named(monkeypatch, version, system, machine, reason):
    with monkeypatch.context() as patch:
        patch.setattr("sys.version_info", version)
        patch.setattr("sys.platform", system)
        patch.setattr("platform.machine", lambda: machine)
        patch.setattr("sysconfig.get_platform", lambda: machine)
        given = tasks.reason_unsupported()
    assert re.search(reason, given)


def test_every_task_that_is_called_exists():
    callers = [ROOT / ".ci" / "run", ROOT / ".pre-commit-config.yaml", *WORKFLOWS.iterdir(), *ROOT.glob("docs/*.md")]
    called = {name for file in callers for name in re.findall(r"tasks\.py ([a-z-]+)", file.read_text("utf-8"))}
    assert {"run", "test", "lint", "docs"} <= called <= set(tasks.TASKS)
    targets = re.search(r"^TASKS := (.*)", (ROOT / "Makefile").read_text("utf-8"), re.M)[1].split()
    assert targets == [name for name in tasks.TASKS if not name.startswith("install-")]


def test_hosted_ci_runs_the_readmes_commands_on_every_python_that_we_allow():
    job = yaml.safe_load((WORKFLOWS / "ci.yml").read_text("utf-8"))["jobs"]["test"]
    commands = re.search(r"```sh\n(.*?)```", (ROOT / "README.md").read_text("utf-8"), re.S)[1].splitlines()
    assert [step["run"] for step in job["steps"] if "run" in step] == commands
    assert job["strategy"]["matrix"]["python"] == [f"3.{minor}" for minor in tasks.allowed_minor_versions()]
