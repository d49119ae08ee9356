"""Numerical methods that run on the host, in NumPy and SciPy. They know nothing of requests or stores."""
