"""What is worked out from a finished result: sensitivity, probes and matching."""
