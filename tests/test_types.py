"""The exported types agree with what is checked and documented, and a type checker can use them."""

import inspect
import subprocess
import sys
import typing

import pytest

import sweep
from docs.manual.declarations import declarations, documented_keys
from sweep.kernels.runtime.dynamics import KINDS
from sweep.kernels.types import keys_of
from sweep.request.observers.catalogue import NAMES
from tests.conftest import ROOT


def test_the_typed_keys_are_those_that_the_engine_takes():
    assert set(keys_of(sweep.types.SolverOptions)) == {key for kind in KINDS for key in kind.solver_options}
    assert keys_of(sweep.types.ObserverOptions) == NAMES
    assert {"ds", "figure", "ax", *keys_of(sweep.types.FigureOptions)} == set(inspect.signature(sweep.plot).parameters)


def test_every_exported_type_and_key_is_documented():
    described_elsewhere = ("FigureOptions", "FitOptions", "ObserverOptions")
    for name in sweep.types.__all__:
        assert declarations()[name].doc, name
        exported = getattr(sweep.types, name)
        if typing.is_typeddict(exported):
            assert tuple(documented_keys(name)) == keys_of(exported)
            assert name in described_elsewhere or all(documented_keys(name).values()), name


@pytest.mark.parametrize("name", ["run", "fit", "Model", "Transition"])
def test_annotations_can_be_evaluated(name):
    assert typing.get_type_hints(getattr(sweep, name))


@pytest.mark.thorough
def test_mypy_accepts_sound_programs_and_catches_each_mistake():
    """Each mistake in the program has a `type: ignore`, which mypy reports if it finds nothing there."""
    pytest.importorskip("mypy")
    command = [sys.executable, "-m", "mypy", "--follow-imports=silent", "tests/typed_program.py"]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
