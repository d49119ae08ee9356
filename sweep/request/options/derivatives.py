"""Reading the key `derivatives`: of which results, and to which parameters."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from sweep import values as read
from sweep.kernels.elements import ElementRef, element_name, locate_param, normalise_key
from sweep.kernels.errors import SweepError
from sweep.kernels.model import Model, Param
from sweep.kernels.types import keys_of
from sweep.request.types.options import Derivatives

_MAX_ELEMENTS = 2**16
_MAX_STEP = 0.2


@dataclass(frozen=True)
class DerivativesSpec:
    """A checked `derivatives`: the results `of` which they are taken, and the parameters `to` which."""

    of: list[str]
    to: list[str]  # parameters, or elements of them
    elements: dict[str, ElementRef]  # every element of the parameters in `to`, by its label
    step: float | None  # a fraction of each value, if paired differences are asked for

    def resolved(self) -> dict[str, Any]:
        """The key `derivatives` as a stored request holds it."""
        return {"of": self.of, "to": self.to} | ({"step": self.step} if self.step else {})


def _is_continuous(param: Param) -> bool:
    """Whether derivatives can be taken with respect to a parameter: it is neither structural nor an integer."""
    return not (param.structural or param.integer)


def _elements(model: Model, keys: list[str]) -> dict[str, ElementRef]:
    """Expand parameters into their elements, by label. Structural and integer parameters are refused."""
    elements: list[ElementRef] = []
    for key in keys:
        name, at = locate_param(model, key, "parameter in derivatives.to:")
        param = model.params[name]
        if not _is_continuous(param):
            fix = "it is structural or a whole number, so it has no small change. Put it on an axis, with paired=true"
            raise read.refuse("derivatives.to", key, fix)
        if len(elements) + (1 if at else np.size(param.default)) > _MAX_ELEMENTS:
            raise SweepError(f"derivatives.to names more than {_MAX_ELEMENTS:,} numbers. List fewer.")
        elements += [ElementRef(name, index) for index in ([at] if at else np.ndindex(param.shape))]
    return {element_name(model, name, model.params[name].shape, at): ElementRef(name, at) for name, at in elements}


def read_derivatives(given: object, model: Model) -> DerivativesSpec | None:
    """Read `derivatives`, in which `to` is by default every continuous parameter. None if it is not given."""
    if given is None:
        return None
    spec = read.mapping("derivatives", given, keys_of(Derivatives))
    if "of" not in spec:
        raise read.refuse("derivatives", spec, "give {of: [RESULT], to: [PARAMETER]}")
    of = [normalise_key(str(name)) for name in read.sequence("derivatives.of", spec["of"])]
    continuous = [name for name, param in model.params.items() if _is_continuous(param)]
    to = [normalise_key(str(name)) for name in read.sequence("derivatives.to", spec.get("to", continuous))]
    step = read.number("derivatives.step", spec["step"]) if "step" in spec else None
    if step is not None and not 0 < step <= _MAX_STEP:
        raise read.refuse("derivatives.step", step, f"give a fraction of each value, above 0 and at most {_MAX_STEP}")
    return DerivativesSpec(list(dict.fromkeys(of)), list(dict.fromkeys(to)), _elements(model, to), step)
