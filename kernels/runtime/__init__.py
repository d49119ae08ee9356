"""The device code that only the engine uses: tracing and checking a model, stepping its runs, and compiler options."""
