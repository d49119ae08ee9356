"""Every command in the manual, the examples and the notebooks means the same in bash, zsh, PowerShell and cmd."""

import json
import re
import shlex
import shutil
import subprocess
import sys

import pytest

from docs.manual import pages
from tests.conftest import ROOT

# zsh expands a leading `=`, and PowerShell splits an option such as `-c.txt` at its dot or colon.
BARE_WORD = r"(?!=|-[^ -]*[.:])[\w./:=+-]+"
# Inside double quotes, some shell still acts on each of these characters.
QUOTED_WORD = r'"[^"$`%!\\]+"'
# Not a path, whose separators and folders differ between systems, nor `NAME=value`, nor a quoted string.
PROGRAM = r"[a-z][\w-]*"
PORTABLE = re.compile(rf"{PROGRAM}( ({BARE_WORD}|{QUOTED_WORD}))*")

COMMAND_START = r"(?:python3?|pip|ecosweep|pre-commit) "


def commands_in_markdown(text):
    """The lines of shell blocks, and inline code that is a command or a quoted override."""
    for block in re.findall(r"^ *```(?:sh|bash|shell|console)\n(.*?)^ *```", text, re.S | re.M):
        yield from (line.strip() for line in block.splitlines() if line.strip())
    yield from re.findall(rf"`((?:[A-Z_]+=\S+ )?{COMMAND_START}[^`\n]*)`", text)
    yield from (f"ecosweep {override}" for override in re.findall(r"`('[\w.+]+=[^`\n]*)`", text))


def commands_in_source(text):
    """The lines of a docstring or a comment that are a command to ecosweep."""
    return re.findall(r"^[# ]*(python -m sweep .*)$", text, re.M)


def commands_in_notebook(text):
    for cell in json.loads(text)["cells"]:
        if cell["cell_type"] == "markdown":
            yield from commands_in_markdown("".join(cell["source"]))


def all_commands():
    """Each command, with the name of a file that holds it."""
    sources = [*ROOT.glob("examples/**/*.py"), *ROOT.glob("examples/**/*.yaml"), *ROOT.glob("conf/**/*.yaml")]
    files_by_reader = {
        commands_in_markdown: pages.ALL,
        commands_in_source: [*sources, ROOT / "docs" / "gallery.md"],
        commands_in_notebook: ROOT.glob("notebooks/**/*.ipynb"),
    }
    return {
        command: file.name
        for read, files in files_by_reader.items()
        for file in files
        for command in read(file.read_text("utf-8"))
    }


def test_every_command_can_be_pasted_into_any_shell():
    commands = all_commands()
    assert len(commands) > 100
    assert not {command: file for command, file in commands.items() if not PORTABLE.fullmatch(command)}


@pytest.mark.parametrize(
    "command",
    [
        "pip install '.[all]'",
        "pip install .[all]",
        "python -m sweep params.U=0.2,0.4",
        "python -m sweep  # lists the experiments",
        "python -m sweep steps=5 \\",
        'python -m sweep "output=$HOME/a.zarr"',
        "python -m sweep ~grid.m",
        "python -m sweep && python -m sweep",
        "JAX_PLATFORMS=cpu python -m sweep",
        ".venv/bin/python -m sweep",
    ],
)
def test_a_command_that_some_shell_misreads_is_caught(command):
    (found,) = commands_in_markdown(f"```sh\n{command}\n```\n")
    assert not PORTABLE.fullmatch(found)


@pytest.mark.thorough
@pytest.mark.parametrize(
    "shell, script",
    [
        ("bash", "commands.sh"),
        ("zsh", "commands.sh"),
        ("pwsh -NoProfile -File", "commands.ps1"),
        ("cmd /q /c", "commands.bat"),
    ],
)
def test_real_shells_pass_on_the_same_arguments(shell, script, tmp_path):
    program, *options = shell.split()
    is_for_this_system = sys.platform != "win32" or not script.endswith(".sh")
    if not (is_for_this_system and shutil.which(program)):
        pytest.skip(f"There is no {program} here.")
    arguments = [command.partition(" ")[2] for command in all_commands()]
    (tmp_path / "show.py").write_text("import sys; print(sys.argv[1:])")
    call = "& " if script.endswith(".ps1") else ""
    (tmp_path / script).write_text("".join(f'{call}"{sys.executable}" -S show.py {line}\n' for line in arguments))
    done = subprocess.run([program, *options, script], cwd=tmp_path, capture_output=True, text=True, check=True)
    assert done.stdout.splitlines() == [str(shlex.split(line)) for line in arguments]
