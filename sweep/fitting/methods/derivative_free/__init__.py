"""An optimiser, intervals and samplers that need only a likelihood's values, which may be noisy. They run in NumPy."""
