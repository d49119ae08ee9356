"""Finding out why JAX's plug-in for NVIDIA's GPUs does not work, where JAX only logs it."""

import functools
import importlib
from importlib import metadata

import jax
import jaxlib

from sweep.kernels.runtime.jax_internals import is_registered_backend

_EXTRAS = ("cuda12", "cuda13")


def one_line_message(error: Exception) -> str:
    return " ".join(str(error).split()).rstrip(".")


@functools.cache
def initialisation_error() -> str:
    """Return the error of an installed plug-in that could not register itself, or an empty string.

    That happens when CUDA's libraries are missing, for example. JAX must have started. It may have done so long before,
    so the plug-in is initialised again in place of reading the log.
    """
    if is_registered_backend("cuda") or jax.config.values["jax_platforms"] == "cpu":
        return ""
    for entry_point in metadata.entry_points(group="jax_plugins"):
        if "cuda" in entry_point.value:
            try:
                importlib.import_module(entry_point.value).initialize()
            except Exception as error:
                return one_line_message(error) or type(error).__name__
    return ""


@functools.cache
def version_mismatch() -> str:
    """Return a message if a plug-in's version differs from jaxlib's, as after upgrading JAX alone, or else "".

    Such a plug-in may still compile a sweep, but jaxlib refuses its linear algebra.
    """
    for extra in _EXTRAS:
        name = f"jax-{extra}-plugin"
        try:
            version = metadata.version(name)
        except metadata.PackageNotFoundError:
            continue
        if version.split(".")[:3] != jaxlib.__version__.split(".")[:3]:
            return (
                f"{name} is at version {version} and jaxlib at {jaxlib.__version__}, but they must match. Run "
                f'pip install "jax[{extra}]=={jax.__version__}", and start Python again.'
            )
    return ""
