"""How a run moves from one step to the next."""
