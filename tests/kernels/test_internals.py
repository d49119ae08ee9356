"""What we rely on in JAX and Python without their promise. Each test fails when one of those things changes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from sweep.kernels.runtime import jax_internals

X = np.arange(3.0)


def last_equation(function, *arguments):
    return jax.make_jaxpr(function)(*arguments).eqns[-1]


def test_traced_code_names_its_file():
    ours = last_equation(jax.jit(lambda x: x + 1), X).params["jaxpr"]
    theirs = last_equation(jnp.cumsum, X).params["jaxpr"]
    assert jax_internals.source_file(ours) == __file__
    assert not jax_internals.is_from_jax(ours)
    assert jax_internals.is_from_jax(theirs)


def test_jaxs_functions_are_known_by_name():
    assert jax_internals.is_roll(last_equation(lambda x: jnp.roll(x, 1), X))
    assert not jax_internals.is_roll(last_equation(jnp.roll, X, 1))
    assert jax_internals.is_indexing_call(last_equation(jnp.take, X, 1))
    assert jax_internals.is_arithmetic_call(last_equation(jnp.cumsum, X))
    assert not jax_internals.is_arithmetic_call(last_equation(jnp.remainder, X, 2.0))


def test_an_equation_leads_back_to_its_line():
    def sine(x):
        return jnp.sin(x)

    caller = jax_internals.caller_of(last_equation(sine, X))
    assert caller.location == f"{__file__}, line {sine.__code__.co_firstlineno + 1}"


def test_the_keywords_of_a_call_are_read_from_bytecode():
    with_mode = last_equation(lambda x, i: x.at[i].set(0.0, mode="drop"), X, 1)
    without = last_equation(lambda x, i: x.at[i].set(0.0), X, 1)
    assert jax_internals.caller_of(with_mode).keywords == ("mode",)
    assert jax_internals.caller_of(without).keywords == ()


@pytest.mark.parametrize(
    ("function", "is_plain"),
    [
        (lambda x, i: x[i], True),
        (lambda x, i: x.at[i].add(1.0), True),
        (lambda x, i: jnp.bincount(i, length=2), False),
    ],
)
def test_a_plain_index_is_told_by_the_files_that_it_goes_through(function, is_plain):
    caller = jax_internals.caller_of(last_equation(function, X, np.array([0, 1])))
    assert caller.is_plain_indexing == is_plain


def test_the_private_cpu_client_is_there():
    device = jax_internals.synchronous_cpu()
    assert device.platform == "cpu"
    assert device not in jax.devices("cpu")
    assert jax.jit(jnp.sum)(jax.device_put(X, device)).devices() == {device}


def test_registered_backends_can_be_told_from_others():
    assert jax_internals.is_registered_backend("cpu")
    assert not jax_internals.is_registered_backend("abacus")
