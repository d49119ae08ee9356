"""Detecting silent faults in a model's code: bad indexes, integer overflow, bad arguments of draws, too few slots.

JAX answers an index outside its array with the nearest element, and lets integers wrap round. Each kind of fault has a
module here. `detection` lists the operations to check, and `taint` follows a bad value to see if it reaches a result.
"""
