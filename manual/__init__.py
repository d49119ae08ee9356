"""The parts of the manual that are made by code. `python -m manual` makes them again."""
