"""Continuous-time Markov jump processes (a model's `transitions`): a file for each `solver.method`, and shared code."""
