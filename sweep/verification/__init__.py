"""`verify` and `python -m sweep check`: comparing the engine with the reference implementation and finer settings."""
