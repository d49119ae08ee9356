"""Hydra configs: experiments, published parameter sets and cluster profiles."""
