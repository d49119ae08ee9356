"""Tracing a model's functions, and running the traces in their place.

A function's *role* is its job in the model, such as "step", "prepare" or "measure stable_q".
"""
