"""Taking runs through their steps: one run, a tile of runs, or a fit's predictions."""
