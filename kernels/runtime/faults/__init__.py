"""Where a model's code can go wrong without a sign, and how to tell when it has.

JAX answers an index outside its array with the nearest element, and lets whole numbers wrap round. Each such kind of
fault has a file here. `finding` lists the operations to watch, and `marks` follows a bad value to see if it matters.
"""
