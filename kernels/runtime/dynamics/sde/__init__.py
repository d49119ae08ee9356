"""Stochastic differential equations: the noise, the substeps, the crossings of levels, and the checks on accuracy."""
