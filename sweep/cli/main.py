"""From arguments to an exit code."""

import os
import signal
import sys
import warnings
from typing import Any

from sweep.kernels.errors import SweepError, SweepWarning

from .commands import COMMANDS
from .run_commands import filling, through_hydra


def _asks_for_help(arguments: list[str], config_dir: str | None) -> bool:
    has_only_flags = all(argument.startswith("-") or argument == config_dir for argument in arguments)
    return has_only_flags or bool({"-h", "--help", "help"} & set(arguments))


def _dispatch(arguments: list[str]) -> None:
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
        print(help_text.listing(overrides.config_dir(arguments)))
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


def _word_warnings_plainly() -> None:
    """Ours are about the user's request, so a file and line of our code would mean nothing."""
    usual = warnings.formatwarning

    def worded(message: Any, category: type[Warning], *rest: Any, **more: Any) -> str:
        if issubclass(category, SweepWarning):
            return f"Warning: {message}\n"
        return usual(message, category, *rest, **more)

    warnings.formatwarning = worded


def main(arguments: list[str]) -> int:
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, _stop)
    _word_warnings_plainly()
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
