"""Observers on the device, which reduce a run to its results as it steps, or analyse the model itself."""
