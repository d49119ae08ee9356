"""Tracing a model's functions, and running the traces in their place."""
