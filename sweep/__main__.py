"""`python -m sweep`, and the `ecosweep` command."""

import gc
import os
import sys

from .cli import run_commands
from .cli.main import main


def command() -> None:
    """Set up this process for the command line, run the command in `sys.argv`, and exit with its code."""
    if not sys.flags.safe_path and os.getcwd() not in sys.path:  # as python -m has it, for model=package.module:name
        sys.path.append(os.getcwd())
    # Importing JAX, xarray and matplotlib makes a million objects and little garbage, so delay the first collection.
    gc.set_threshold(2_000_000)
    gc.callbacks.append(lambda phase, _: gc.set_threshold(100_000))
    run_commands.may_fork = True
    code = main(sys.argv[1:])
    gc.freeze()
    sys.exit(code)


if __name__ == "__main__":
    command()
