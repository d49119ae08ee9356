"""The reference implementation: a slow, simple way to run a model, against which the engine is checked.

It calls the author's own functions, one run and one step at a time, under `jax.jit` with the default options, and gives
`rates` to SciPy. With the engine it shares the samplers, the contract of what a function takes and returns, the
one-sided derivatives at ties, the test of which outputs are linear in counts, and a partition's shuffles. So it cannot
find a fault in those.
"""
