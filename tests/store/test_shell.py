"""The commands in messages, pasted into each shell that this machine has."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path, PureWindowsPath

import pytest

from sweep.cli.store_commands import _parse_options
from sweep.explorer.views import _shell_command
from sweep.store import shell

FOR_EVERY_SHELL = [
    "a.zarr",
    "C:/My results/it's (1).zarr",
    "grid.r=[1,2]",
    "grid.r={linspace:[0,1,5]}",
    "select.size='>5cm: a & b | c'",
    "cover=50%",
    "model=C:\\x\\y.py:name",
    "a,b",
    "@a",
    "=a",
    "~",
    "-a.b",
    "#1;2^3*",
    "--config-dir",
    "été",
]
FOR_THIS_SYSTEMS_SHELL = ["US$5", "`a`", "it's!", "%PATH%", "“a”’"]

PRINT_ARGUMENTS = "import json, sys\nprint(json.dumps(sys.argv[1:]))\n"


def arguments_received(shell_name, words, folder):
    """Paste quoted words into a shell, and return the arguments that a program then gets."""
    if not shutil.which(shell_name) or (os.name == "nt" and shell_name == "bash"):  # which may be a stub for WSL
        pytest.skip(f"there is no {shell_name} here")
    (folder / "show.py").write_text(PRINT_ARGUMENTS)
    line = " ".join([f'"{sys.executable}"', "show.py", *map(shell.quote, words)])
    commands = {"cmd": f'cmd /s /c "{line}"', "pwsh": ["pwsh", "-NoProfile", "-Command", f"& {line}"]}
    command = commands.get(shell_name, [shell_name, "-c", line])
    return json.loads(subprocess.run(command, cwd=folder, capture_output=True, check=True).stdout)


@pytest.mark.parametrize("shell_name", ["bash", "zsh", "pwsh", "cmd"])
def test_one_spelling_suits_every_shell(shell_name, tmp_path):
    assert arguments_received(shell_name, FOR_EVERY_SHELL, tmp_path) == FOR_EVERY_SHELL


@pytest.mark.parametrize("shell_name", ["bash", "zsh", "pwsh"])
def test_words_that_shells_expand_are_quoted_for_the_systems_own(shell_name, tmp_path, monkeypatch):
    monkeypatch.setattr("sweep.store.files.IS_WINDOWS", shell_name == "pwsh")
    assert arguments_received(shell_name, FOR_THIS_SYSTEMS_SHELL, tmp_path) == FOR_THIS_SYSTEMS_SHELL


def test_a_windows_path_has_forward_slashes():
    assert shell.command("resume", PureWindowsPath(r"C:\a b\c.zarr")) == 'python -m sweep resume "C:/a b/c.zarr"'


def test_the_explorers_commands_keep_labels_as_text():
    command = _shell_command("replay", Path("a.zarr"), {"ratio": "1:2"})
    assert command == "python -m sweep replay a.zarr \"ratio='1:2'\""
    assert _parse_options(["ratio='1:2'", "size=''a''"]) == {"ratio": "1:2", "size": "'a'"}
