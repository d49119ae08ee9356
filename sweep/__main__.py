"""`python -m sweep`."""

import gc
import sys

from .cli.main import main

if __name__ == "__main__":
    # Importing JAX, xarray and matplotlib makes many objects and little garbage. Collecting less saves a tenth.
    gc.set_threshold(100_000)
    sys.stdout.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]  # labels, in an ASCII locale
    code = main(sys.argv[1:])
    gc.freeze()
    sys.exit(code)
