"""Speed, memory and GPU launches. `python -m benchmarks --help`."""
