"""The engine's own sorting, elimination and convolution give what JAX's operations give, on awkward input too."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy.signal import convolve2d

import sweep
from sweep.kernels.runtime import jaxprs, lanes
from tests.conftest import assert_same_bits
from tests.toy import stepping

RUNS = 32
LAYOUTS = ("runs last", "runs first")
thorough = pytest.mark.thorough


@pytest.fixture(params=[np.float32, pytest.param(np.float64, marks=thorough)])
def float_type(request):
    with jax.enable_x64(request.param == np.float64):
        yield request.param


def _in_the_engine(function, layout):
    """The function as a tile carries it out, for arguments and results with the runs on their first axis."""

    def across(arrays, runs):
        return lanes.map_runs(lambda _, arrays, t: function(*arrays), runs, None, arrays, None, cpu=layout != "GPU")

    def mapped(*arrays):
        if layout == "runs first":
            return jax.vmap(lambda own: across(own, None))(arrays)
        results = across([jnp.moveaxis(array, 0, -1) for array in arrays], len(arrays[0]))
        return jax.tree.map(lambda result: jnp.moveaxis(result, -1, 0), results)

    return mapped


def _ours_and_jaxs(function, *arrays, layout="runs last"):
    """Each result, in pairs. JAX takes one run at a time: under `jax.vmap`, a convolution can pass a NaN to others."""
    ours = jax.jit(_in_the_engine(function, layout))(*arrays)
    jaxs = lax.map(lambda own: function(*own), arrays)
    return [tuple(map(np.asarray, pair)) for pair in zip(jax.tree.leaves(ours), jax.tree.leaves(jaxs), strict=True)]


def _assert_identical(function, *arrays, layout="runs last"):
    for ours, jaxs in _ours_and_jaxs(function, *arrays, layout=layout):
        assert (ours.dtype, ours.shape) == (jaxs.dtype, jaxs.shape)
        np.testing.assert_array_equal(ours.ravel().view(np.uint8), jaxs.ravel().view(np.uint8))


def _assert_close(function, *arrays, layout="runs last"):
    """To some roundings of a run's largest result. What is not finite must match exactly."""
    for ours, jaxs in _ours_and_jaxs(function, *arrays, layout=layout):
        assert (ours.dtype, ours.shape) == (jaxs.dtype, jaxs.shape)
        for own, expected in zip(ours, jaxs, strict=True):
            largest = abs(expected[np.isfinite(expected)]).max(initial=0)
            np.testing.assert_allclose(own, expected, rtol=0, atol=100 * np.finfo(arrays[0].dtype).eps * largest)


def _normal(*shape, dtype=np.float32):
    return np.random.default_rng(shape).normal(size=(RUNS, *shape)).astype(dtype)


def _edges(dtype, with_unlike_ties):
    """Values at the limits of a type, and neighbours that differ only in their last bit."""
    if np.issubdtype(dtype, np.integer):
        limits = np.iinfo(dtype)
        return np.array([limits.min, limits.min + 1, 0, 1, 2, limits.max // 2, limits.max - 1, limits.max], dtype)
    limits = np.finfo(dtype)
    sizes = np.array([limits.tiny, 1, 1 + limits.eps, 1 + 2 * limits.eps, 2, limits.max, np.inf], dtype)
    unlike = [0.0, np.nan, limits.smallest_subnormal, -limits.smallest_subnormal] * with_unlike_ties
    return np.concatenate([sizes, -sizes, np.array([-0.0, -np.nan, *unlike], dtype)])


def _awkward(dtype, *shape, with_unlike_ties=True):
    return np.random.default_rng(shape).choice(_edges(dtype, with_unlike_ties), (RUNS, *shape))


def _sorts(x):
    return jnp.sort(x), jnp.argsort(x)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_sorting_keeps_the_order_of_ties_zeros_and_nans(layout, float_type):
    both = [_awkward(float_type, 37, with_unlike_ties=flag) for flag in (False, True)]
    _assert_identical(lambda *arrays: list(map(_sorts, arrays)), *both, layout=layout)


@pytest.mark.parametrize("length", [0, 1, 2, 3, 4, 5, 16, 17, 255, 300, 1025])
@thorough
def test_sorting_any_length(length):
    _assert_identical(_sorts, _normal(length)[:7], layout=LAYOUTS[length % 2])


@pytest.mark.parametrize("dtype", [np.int32, np.uint32, np.int64, np.int8, np.float16])
@thorough
def test_sorting_other_types(dtype):
    with jax.enable_x64(dtype == np.int64):
        _assert_identical(_sorts, _awkward(dtype, 21))


@pytest.mark.parametrize("layout", [*LAYOUTS, "GPU"])
@thorough
def test_sorting_several_operands_by_several_keys_along_any_axis(layout):
    def function(x, i):
        shared = np.arange(x.size).reshape(x.shape) % 3 == 0
        return lax.sort((i, x, shared), 1, num_keys=2), lax.sort((x, i), 0), jnp.sort(x, descending=True)

    _assert_identical(function, _awkward(np.float32, 3, 11, 2), _awkward(np.int32, 3, 11, 2), layout=layout)


@pytest.mark.parametrize("layout", LAYOUTS)
@thorough
def test_sorting_within_loops_and_branches(layout):
    def function(x):
        def mix(x):
            return jnp.sort(x[::-1] * np.resize(np.float32([1, -1]), len(x)))

        looped = lax.while_loop(lambda loop: loop[0] < x[0], lambda loop: (loop[0] + 1, mix(loop[1])), (-1.0, x))[1]
        taken = lax.switch((x[1] > 0).astype(int), [mix, jnp.negative, jnp.sort], x)
        return looped, taken, lax.fori_loop(0, 3, lambda _, x: mix(x), x)

    _assert_identical(function, _normal(9), layout=layout)


def _well_conditioned(size, dtype=np.float32):
    """Each run's has its large elements in other rows, and so needs other pivots."""
    random = np.random.default_rng(size)
    large = np.array([random.permutation(np.eye(size)) for _ in range(RUNS)])
    return (_normal(size, size) + 3 * size * large).astype(dtype)


def test_a_solve_pivots_whatever_the_scales_of_its_columns(float_type):
    scales = np.geomspace(1e-15, 1e15, 10, dtype=float_type)

    def function(matrix, right):
        return jnp.linalg.solve(matrix * scales, right) * scales, lax.linalg.lu(matrix * scales)[1:]

    _assert_close(function, _well_conditioned(10, float_type), _normal(10, dtype=float_type))


@pytest.mark.parametrize("size", [0, 1, 2, 5, 16, 17])
@thorough
def test_all_that_rests_on_elimination(size):
    def function(matrix, right):
        stack = jnp.stack([matrix, matrix.T])
        return jnp.linalg.solve(stack, right), jnp.linalg.inv(matrix), jnp.linalg.slogdet(matrix), lax.linalg.lu(matrix)

    _assert_close(function, _well_conditioned(size), _normal(size, 3))


@thorough
def test_singular_and_spoilt_matrices_give_no_finite_solution():
    matrices = _well_conditioned(4)
    matrices[0] = 0
    matrices[1, :, 0] = 0
    matrices[2, :, 2] = 0
    matrices[3, 1] = 0
    matrices[4] = 1  # so every pivot is a tie
    matrices[5] = [[1, 2, 0, 1], [-2, 1, 1, 0], [2, 4, 0, 2], [0, 0, 1, 1]]
    _assert_close(lambda matrix: (lax.linalg.lu(matrix), jnp.linalg.det(matrix)), matrices)
    matrices[6, 0, 0] = matrices[7, 3, 1] = matrices[8] = np.nan
    matrices[9] = np.inf
    for solutions in _ours_and_jaxs(jnp.linalg.solve, matrices, _normal(4))[0]:
        np.testing.assert_array_equal(np.isfinite(solutions).all(1), np.arange(RUNS) > 9)


@pytest.mark.parametrize("left_side", [False, True])
@pytest.mark.parametrize("lower", [False, True])
@thorough
def test_substitution_reads_only_its_triangle(left_side, lower):
    triangle = np.tri(5, dtype=bool) if lower else np.tri(5, dtype=bool).T
    matrices = np.where(triangle, _normal(5, 5) / 4 + 2 * np.eye(5, dtype=np.float32), np.nan)

    def function(matrix, right):
        options = {"left_side": left_side, "lower": lower}
        return [
            lax.linalg.triangular_solve(matrix, right, transpose_a=is_transposed, unit_diagonal=is_unit, **options)
            for is_transposed in (False, True)
            for is_unit in (False, True)
        ]

    _assert_close(function, matrices, _normal(5, 2) if left_side else _normal(2, 5))


@pytest.mark.parametrize("layout", LAYOUTS)
def test_convolving_in_each_mode(layout, float_type):
    def function(lattice, kernel):
        return [convolve2d(lattice, kernel, mode) for mode in ("full", "same", "valid")]

    lattices, kernels = _normal(6, 7, dtype=float_type), _normal(3, 2, dtype=float_type)
    lattices[0, 2, 2] = np.inf
    lattices[1, 0, 0] = np.nan
    kernels[0, 1, 1] = 0
    _assert_close(function, lattices, kernels, layout=layout)


@thorough
def test_convolving_with_weights_that_are_not_finite():
    """Without padding, since JAX's versions differ on whether its zeros are multiplied by such a weight."""
    kernels = _normal(3, 2)
    kernels[0, 0, 0] = np.inf
    kernels[1, 2, 1] = np.nan
    _assert_close(lambda lattice, kernel: convolve2d(lattice, kernel, "valid"), _normal(6, 7), kernels)


@pytest.mark.parametrize("length", [1, 32, 33, 70])
@thorough
def test_convolving_with_a_long_kernel(length):
    shared = _normal(length)[0]
    _assert_close(lambda x, own: [jnp.convolve(x, own), jnp.correlate(x, shared, "same")], _normal(40), _normal(length))


CONVOLUTIONS = {
    "uneven padding": {"padding": [(-1, 2), (3, 0)]},
    "a dilated kernel": {"rhs_dilation": (2, 3)},
    "a dilated array": {"lhs_dilation": (2, 1)},
    "strides": {"window_strides": (2, 1)},
    "other axes": {"dimension_numbers": ("WHCN", "HIOW", "CWNH")},
    "no result": {"rhs_dilation": (9, 1)},
}


@pytest.mark.parametrize("name", CONVOLUTIONS)
@pytest.mark.parametrize("channels", [1, 2])
@thorough
def test_any_convolution(name, channels):
    options = {"window_strides": (1, 1), "padding": [(1, 1), (0, 1)]} | CONVOLUTIONS[name]
    shapes = (
        [(7, 6, channels, 2), (3, channels, 1, 2)]
        if name == "other axes"
        else [(2, channels, 6, 7), (1, channels, 3, 2)]
    )
    _assert_close(lambda *given: lax.conv_general_dilated(*given, **options), *(_normal(*shape) for shape in shapes))


GROUPED = {
    "channels": ({}, (2, 3, 6, 7), (4, 3, 3, 2)),
    "feature groups": ({"feature_group_count": 2}, (2, 4, 6, 7), (6, 2, 3, 2)),
    "batch groups": ({"batch_group_count": 2}, (4, 3, 6, 7), (6, 3, 3, 4)),
}


@pytest.mark.parametrize("name", GROUPED)
@pytest.mark.parametrize("layout", LAYOUTS)
@thorough
def test_a_convolution_in_float64_keeps_an_overflow_to_its_own_run(name, layout):
    options, *shapes = GROUPED[name]
    arrays, kernels = (_normal(*shape, dtype=np.float64) for shape in shapes)
    arrays[3] = np.nan

    def convolve(array, kernel):
        return lax.conv_general_dilated(array, kernel, (2, 1), [(1, 2), (-1, 1)], (1, 2), (2, 1), **options)

    with jax.enable_x64(True):
        _assert_close(convolve, arrays, kernels, layout=layout)


@pytest.mark.parametrize("sites", [30, pytest.param(300, marks=thorough)])
@pytest.mark.parametrize("in_a_loop", [False, pytest.param(True, marks=thorough)])
def test_a_convolution_of_parameters_keeps_a_nan_to_its_own_cell(sites, in_a_loop):
    def quality(width, xp):
        habitat = xp.exp(-((xp.arange(sites) / width) ** 2))  # NaN for a width of 0
        return xp.convolve(habitat, xp.array([1, width, 1]), "same")

    def step(x, p, t, rng):
        if in_a_loop:
            return lax.fori_loop(0, 2, lambda _, x: quality(p.width, jnp), jnp.zeros(sites))
        return quality(p.width, jnp)

    model = stepping(step, np.ones(sites), width=1.0)
    with pytest.warns(sweep.SweepWarning, match="1 overflow"):
        ds = sweep.run(model, grid={"width": [0, 3, 5]}, steps=2, observe=["final"], precision="float64")
    np.testing.assert_allclose(ds["x_final"].squeeze()[1:], [quality(3, np), quality(5, np)], rtol=1e-11, atol=1e-250)


def _all_three(matrix):
    return jnp.sort(jnp.linalg.solve(matrix, jnp.convolve(matrix[0], matrix[1, :3], "same")))


@pytest.mark.parametrize("derivative", [jax.jacfwd, jax.jacrev])
@pytest.mark.parametrize("layout", [*LAYOUTS, "GPU"])
@thorough
def test_derivatives(derivative, layout):
    _assert_close(derivative(_all_three), _well_conditioned(4), layout=layout)


@pytest.mark.parametrize(
    ("layout", "kept"),
    [("runs last", set()), ("runs first", {"lu"}), ("GPU", {"lu", "conv_general_dilated"})],
)
def test_which_operations_are_left_to_xla(layout, kept):
    code = jax.make_jaxpr(_in_the_engine(lambda matrix: jnp.argsort(_all_three(matrix)), layout))(_well_conditioned(4))
    names = [equation.primitive.name for equation in jaxprs.equations(code)]
    assert {"lu", "conv_general_dilated"}.intersection(names) == kept
    sorts = [equation for equation in jaxprs.equations(code) if equation.primitive.name == "sort"]
    assert any(len(equation.invars) == 2 for equation in sorts) == (layout == "GPU")


@pytest.mark.parametrize("size", [9, 300])
@thorough
def test_a_runs_bits_do_not_depend_on_its_batch(size):
    def step(x, p, t, rng):
        x = jnp.convolve(x[rng.choice(size, x / x.sum(), size)], rng.uniform(3), "same")
        solved = jnp.linalg.solve(jnp.eye(9) + jnp.outer(x[:9], x[-9:]), x[:9])
        return jnp.sort(x)[jnp.argsort(rng.uniform(size))] / x.max() + abs(solved).mean()

    model = stepping(step, np.ones(size), a=0.0)
    keys = {"grid": {"a": [0, 1]}, "steps": 5, "observe": ["final"]}
    few, more = sweep.run(model, replicates=31, batch_size=8, **keys), sweep.run(model, replicates=300, **keys)
    assert (more["status"] == 0).all()
    assert_same_bits(few, more.isel(replicate=slice(31)))
