"""Models, experiments and fits to copy from."""
