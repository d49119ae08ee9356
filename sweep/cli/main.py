"""The command line's entry point, which dispatches the arguments and turns errors into exit codes."""

import errno
import io
import os
import re
import signal
import sys
import warnings
from types import FrameType
from typing import Any

from sweep.kernels.errors import SweepError, SweepWarning
from sweep.store import shell

from .commands import COMMANDS
from .run_commands import run_with_hydra, stores_in_progress

# Only Windows has SIGBREAK, for Ctrl-Break.
_STOP_SIGNALS = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGBREAK") if hasattr(signal, name)]


def _as_bash_would_pass(argument: str) -> str:
    """Do what Windows' shells leave undone: drop the single quotes round 'key=value', and expand a leading ~/."""
    if re.fullmatch(r"'[+~]*[\w.]+[^'=]*=.*'", argument):
        return argument[1:-1]
    return os.path.expanduser(argument) if argument.startswith(("~/", "~\\")) else argument


def _asks_for_help(arguments: list[str], config_dir: str | None) -> bool:
    """Return whether the arguments ask for help, or hold nothing but flags."""
    has_only_flags = all(argument.startswith("-") or argument == config_dir for argument in arguments)
    return has_only_flags or bool({"-h", "--help", "help"} & set(arguments))


def _dispatch(arguments: list[str]) -> None:
    """Run the command that the first argument names, print the help, or else run a sweep or a fit through Hydra."""
    import inspect

    from . import help_text, overrides

    if arguments and arguments[0] in COMMANDS:
        command = COMMANDS[arguments[0]]
        try:
            inspect.signature(command).bind(*arguments[1:])
        except TypeError as error:
            usage = next(line for line in help_text.USAGE.splitlines() if f"sweep {arguments[0]}" in line)
            raise SweepError(f"Use it as: {' '.join(usage.split())}") from error
        command(*arguments[1:])
    elif _asks_for_help(arguments, overrides.config_dir(arguments)):
        print(help_text.full_help(overrides.config_dir(arguments)))
    else:
        run_with_hydra(arguments)


def _exit_on_signal(signal_number: int, frame: FrameType | None) -> None:
    """Print how to resume, and exit at once. This is the handler of the signals that ask a program to stop.

    A store's files are renamed into place when complete, so there is nothing to tidy, and XLA cannot be interrupted.
    """
    hint = "".join(f" or: {shell.command('resume', store)}" for store in stores_in_progress if store.exists())
    message = f"\nStopped. Finished parts are kept, and submitted jobs go on. To resume, run the same command{hint}\n"
    # The signal may have come in the middle of a write to sys.stderr, so that cannot be used.
    os.write(2, message.encode(os.device_encoding(2) or sys.stderr.encoding, "backslashreplace"))
    os._exit(128 + signal_number)


def _simplify_warning_format() -> None:
    """Show each SweepWarning without a file and line, which would mean nothing in a warning about a user's request."""
    default_format = warnings.formatwarning

    def format_warning(message: Warning | str, category: type[Warning], *rest: Any, **more: Any) -> str:
        if issubclass(category, SweepWarning):
            return f"Warning: {message}\n"
        return default_format(message, category, *rest, **more)

    warnings.formatwarning = format_warning


def _is_closed_pipe(error: OSError) -> bool:
    """Return whether an error means that the reader of the output, such as `head`, has closed the pipe.

    Windows reports that as an invalid argument, which may have other causes. So there the output is tried again.
    """
    if os.name != "nt" or error.errno != errno.EINVAL:
        return isinstance(error, BrokenPipeError)
    try:
        print(flush=True)
    except OSError:
        return True
    return False


def main(arguments: list[str]) -> int:
    """Run the command line on some arguments, and return its exit code: 2 for bad input or a lack of memory.

    It sets the process's handlers of signals, its format for warnings, and how it prints what cannot be encoded.
    """
    for number in _STOP_SIGNALS:
        signal.signal(number, _exit_on_signal)
    _simplify_warning_format()
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # for labels that an ASCII locale or a code page lacks
    try:
        _dispatch([_as_bash_would_pass(argument) for argument in arguments])
    except SweepError as error:
        print(f"Error: {error}", file=sys.stderr)
        return 2
    except MemoryError:
        print("Error: Memory ran out. Finished parts are kept. Ask for less, or allow more.", file=sys.stderr)
        return 2
    except OSError as error:
        if not _is_closed_pipe(error):
            raise
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 128 + 13
    except SystemExit as exit_request:
        return int(exit_request.code or 0)
    return 0
