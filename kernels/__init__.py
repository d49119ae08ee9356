"""What runs on the device: pure JAX, with no files, Hydra or xarray.

A model's author uses `model` (the contract), `draws`, `maths` and `stages`, as those in `models` do. `runtime` is the
engine's alone.
"""
