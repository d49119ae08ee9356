"""Analyses of a finished result: risk, replay, sensitivity, probes and matching, and export to ArviZ."""
