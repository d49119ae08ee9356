"""What to compute: keys, axes, samples, observers, experiments and the model."""
