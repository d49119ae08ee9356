"""Likelihoods of counts by simulation: the particle filter with its densities, and the runs of a synthetic one."""
