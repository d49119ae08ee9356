"""The parts of the manual that are made by code. `python -m docs.manual` makes them again."""
