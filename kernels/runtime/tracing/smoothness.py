"""Finding whether a jaxpr is smooth at all values of its arguments, as polynomials and exponentials are."""

from sweep.kernels.runtime import jaxprs
from sweep.kernels.runtime.jaxprs import Code, Equation, Variable

_ARITHMETIC = "add add_any sub mul neg square exp expm1 sin cos tanh logistic dot_general reduce_sum cumsum"
_REARRANGING = (
    "broadcast_in_dim concatenate copy dynamic_slice dynamic_update_slice gather pad reshape rev scatter scatter-add "
    "select_n slice split squeeze stack transpose unstack optimization_barrier"
)
_SMOOTH = frozenset(f"{_ARITHMETIC} {_REARRANGING}".split())
_CALLS = ("jit", "pjit")


def _is_smooth(equation: Equation, varies: list[bool]) -> bool:
    """Test whether one operation is smooth everywhere in the operands that `varies` flags."""
    name = equation.primitive.name
    if name in _CALLS:
        (called,) = jaxprs.sub_jaxprs(equation).values()
        return is_smooth_everywhere(called, varies)
    if name == "div":
        return not varies[1]
    if name == "integer_pow":
        return equation.params["y"] >= 0
    if name == "convert_element_type":
        return equation.params["new_dtype"].kind == "f"
    return name in _SMOOTH


def is_smooth_everywhere(code: Code, varies: list[bool] | None = None) -> bool:
    """Test whether a jaxpr is smooth everywhere in the arguments that `varies` flags, which by default are all.

    An operation that is not listed here counts as not smooth.
    """
    arguments = code.jaxpr.invars
    varying: set[Variable] = {variable for i, variable in enumerate(arguments) if varies is None or varies[i]}
    for equation in code.jaxpr.eqns:
        operands = [bool(varying.intersection(jaxprs.variables([variable]))) for variable in equation.invars]
        if any(operands):
            if not _is_smooth(equation, operands):
                return False
            varying.update(equation.outvars)
    return True
