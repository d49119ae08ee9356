"""Finding draws that decide between outcomes, as in `rng.uniform() < p`. The skeleton always takes the same one."""

import jax

from sweep.kernels.runtime import jaxprs
from sweep.kernels.runtime.jaxprs import Code, Equation
from sweep.kernels.runtime.tracing_rng import draw_p

from .discontinuities import decides, reaches_discontinuity
from .traces import TracedModel

COMPARED_DRAW = (
    "the model compares or rounds a draw, as in rng.uniform(n) < p. Here each draw is replaced by its mean, so the "
    "outcome is always the same, and the results may be far from the model's mean. Draw the number itself, as in "
    "rng.binomial(n, p), or simulate the model as it is (docs/filtering.md, docs/abc.md)"
)


def _compares(equation: Equation, drawn: set[object]) -> bool:
    """Test whether an operation, or the jitted function that it calls, compares or rounds a value in `drawn`."""
    positions = [i for i, operand in enumerate(equation.invars) if drawn.intersection(jaxprs.variables([operand]))]
    if equation.primitive.name == "jit":
        return reaches_discontinuity(jaxprs.sub_jaxprs(equation)["jaxpr"], positions, decides)
    return bool(positions) and decides(equation)


def _has_a_compared_draw(code: Code, state_positions: list[int]) -> bool:
    """Test whether a uniform draw reaches a comparison, or any other does before it is combined with the state.

    A cutoff on a noisy population, as in `where(N * exp(noise) < 1, ...)`, belongs in the skeleton and is not counted.
    """
    from_state = {code.jaxpr.invars[position] for position in state_positions}
    from_uniform, from_other = set[object](), set[object]()
    for equation in code.jaxpr.eqns:
        operands = set(jaxprs.variables(equation.invars))
        if _compares(equation, from_uniform | from_other):
            return True
        is_a_draw = equation.primitive is draw_p
        if operands & from_uniform or (is_a_draw and equation.params["method"] == "uniform"):
            from_uniform.update(equation.outvars)
        if operands & from_state:
            from_state.update(equation.outvars)
        elif is_a_draw or operands & from_other:
            from_other.update(equation.outvars)
    return False


def compares_a_draw(traced: TracedModel) -> bool:
    """Test whether any function traced so far lets a draw decide between outcomes."""
    for role, treedef, trace in traced.by_role:
        _, *others = jax.tree.unflatten(treedef, range(treedef.num_leaves))
        if _has_a_compared_draw(trace.code, jax.tree.leaves(others[:1]) if role == "step" else []):
            return True
    return False
