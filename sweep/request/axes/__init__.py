"""The parameter values of a request: fixed values, grids, samples and series, and the design that they make."""
