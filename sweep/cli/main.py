"""From arguments to an exit code."""

import os
import signal
import sys
import warnings
from typing import Any

from sweep.kernels.errors import SweepError, SweepWarning

from .commands import COMMANDS
from .jobs import filling, through_hydra


def _dispatch(arguments: list[str]) -> None:
    import inspect

    from . import overrides, reports

    if arguments and arguments[0] in COMMANDS:
        command = COMMANDS[arguments[0]]
        try:
            inspect.signature(command).bind(*arguments[1:])
        except TypeError as error:
            usage = next(line for line in reports.USAGE.splitlines() if f"sweep {arguments[0]}" in line)
            raise SweepError(f"Use it as: {' '.join(usage.split())}") from error
        command(*arguments[1:])
    elif {"-h", "--help", "help"} & set(arguments) or not any(
        a[:1] != "-" and a != overrides.config_dir(arguments) for a in arguments
    ):
        print(reports.listing(overrides.config_dir(arguments)))
    else:
        through_hydra(arguments)


def _stop(number: int, frame: Any) -> None:
    """Leave at once. Chunks are moved into place whole, so there is nothing to tidy, and XLA cannot be interrupted."""
    import shlex

    hint = "".join(f" or: python -m sweep resume {shlex.quote(str(store))}" for store in filling if store.exists())
    os.write(
        2,
        f"\nStopped. Finished parts are kept, and submitted jobs go on. "
        f"To resume, run the same command{hint}\n".encode(),
    )
    os._exit(128 + number)


def main(arguments: list[str]) -> int:
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, _stop)
    usual = warnings.formatwarning
    warnings.formatwarning = lambda message, category, *rest, **more: (
        f"Warning: {message}\n" if issubclass(category, SweepWarning) else usual(message, category, *rest, **more)
    )
    try:
        _dispatch(arguments)
    except SweepError as error:
        print(f"Error: {error}", file=sys.stderr)
        return 2
    except MemoryError:
        print("Error: Memory ran out. Finished parts are kept. Ask for less, or allow more.", file=sys.stderr)
        return 2
    except BrokenPipeError:  # what was printed is no longer read, as by `head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 128 + 13
    except SystemExit as leaving:
        return int(leaving.code or 0)
    return 0
