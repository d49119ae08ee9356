"""The types of a request's mappings and choices. The readers take their keys from these, and the manual its text.

They load neither JAX nor pandas. Users import them from `sweep.types`.
"""
