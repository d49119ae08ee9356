"""What runs on the device: pure JAX, with no files, Hydra or xarray."""
