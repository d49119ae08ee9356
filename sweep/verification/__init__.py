"""`verify` and `python -m sweep check`: holding the engine's kernels to the plain path."""
