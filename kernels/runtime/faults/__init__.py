"""Finding where a model's code can go wrong without a sign."""
