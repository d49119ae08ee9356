"""Our own solver of ordinary differential equations, for a model's `rates`."""
