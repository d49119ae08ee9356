"""Computing a request: its plan, parts, workers, devices and summaries."""
