"""Reading and checking a request: its keys, axes, samples and observers, and the experiment and model that it names."""
