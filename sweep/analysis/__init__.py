"""What is worked out from a finished result: risk, replay, sensitivity, probes and matching."""
