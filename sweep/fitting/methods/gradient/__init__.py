"""Optimisers, intervals and a sampler for a likelihood with an exact gradient. They are compiled with it."""
