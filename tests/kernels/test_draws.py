import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax.extend.random import threefry_2x32
from scipy import stats

import sweep
from sweep.kernels.draws import Rng, inversion
from sweep.kernels.draws.sorted_search import count_below, skip_zero_probabilities
from sweep.kernels.draws.threefry import threefry
from tests.toy import stepping

N = 200_000
both_precisions = pytest.mark.parametrize("x64", [False, True], ids=["float32", "float64"])


@functools.partial(jax.jit, static_argnums=0)
def _draw(method, *arguments):
    return getattr(Rng((np.uint32(1), np.uint32(2)), 3), method)(*arguments, size=N)


def draw(x64, method, *arguments):
    with jax.enable_x64(x64):
        return np.asarray(_draw(method, *(np.asarray(each, float) for each in arguments)), float)


def fits(draws, distribution, grain=1):
    """Chi-squared over up to 40 bins. Edges lie between the counts that the precision can hold."""
    edges = np.unique(np.floor(distribution.ppf(np.r_[1e-4, np.linspace(0.025, 0.975, 39), 1 - 1e-4]) / grain)) * grain
    edges = edges + grain / 2
    edges = edges[distribution.sf(edges) * N > 5]
    expected = np.diff(np.r_[0, distribution.cdf(edges), 1]) * N
    return stats.chisquare(np.bincount(np.searchsorted(edges, draws), minlength=len(expected)), expected).pvalue > 1e-4


@pytest.mark.parametrize(
    ("key", "counter", "answer"),
    [
        ((0, 0), (0, 0), (0x6B200159, 0x99BA4EFE)),
        ((0xFFFFFFFF,) * 2, (0xFFFFFFFF,) * 2, (0x1CB996FC, 0xBB002BE7)),
        ((0x13198A2E, 0x03707344), (0x243F6A88, 0x85A308D3), (0xC4923A9C, 0x483DF7A0)),
    ],
)
def test_threefry_known_answers(key, counter, answer):
    assert tuple(map(int, threefry(np.uint32(key), np.uint32(counter)))) == answer


@given(st.lists(st.integers(0, 2**32 - 1), min_size=4, max_size=4))
def test_threefry_is_jaxs(words):
    key, counter = np.uint32(words).reshape(2, 2)
    np.testing.assert_array_equal(threefry(key, counter), threefry_2x32(key, counter))


@both_precisions
def test_uniform_and_normal(x64):
    uniform, normal = draw(x64, "uniform"), draw(x64, "normal")
    assert 0 < uniform.min() < uniform.max() < 1
    assert stats.kstest(uniform, "uniform").pvalue > 1e-3
    assert stats.kstest(normal, "norm").pvalue > 1e-3


@pytest.mark.thorough
def test_normal_quantile_at_every_float32_uniform():
    u = ((np.arange(2**23) + 0.5) / 2**23).astype(np.float32)
    np.testing.assert_allclose(inversion.normal(u, jnp.asarray), stats.norm.ppf(u.astype(float)), rtol=2e-6, atol=1e-7)


@both_precisions
@pytest.mark.parametrize("rate", [1e-3, 0.3, 4, 9.99, 10, 37.5, 1e4, 1e7, 1e9])
def test_poisson(x64, rate):
    assert fits(draw(x64, "poisson", rate), stats.poisson(rate), 64 if rate == 1e9 and not x64 else 1)


@both_precisions
@pytest.mark.parametrize(
    ("n", "p"), [(1, 0.5), (12, 0.25), (19, 0.5), (20, 0.5), (40, 0.9), (1e3, 1e-6), (1e9, 2**-27), (2**30, 0.25)]
)
def test_binomial(x64, n, p):
    draws = draw(x64, "binomial", n, p)
    assert fits(draws, stats.binom(int(n), p), 32 if n == 2**30 and not x64 else 1)
    assert 0 <= draws.min() <= draws.max() <= n


@both_precisions
@pytest.mark.parametrize("shape", [0.2, 1, 2.5, 70, 1e5, 1e9])
def test_gamma(x64, shape):
    assert stats.kstest(draw(x64, "gamma", shape), stats.gamma(shape).cdf).pvalue > 1e-4


def test_the_check_fails_wrong_samplers():
    rng = np.random.default_rng(0)
    assert fits(rng.poisson(37.5, N), stats.poisson(37.5))
    assert not fits(np.round(rng.normal(37.5, 37.5**0.5, N)), stats.poisson(37.5))
    assert not fits(rng.poisson(4.05, N), stats.poisson(4))
    assert not fits(rng.poisson(3, N), stats.binom(12, 0.25))


@both_precisions
def test_edges(x64):
    for arguments, value in [
        (("poisson", 0), 0),
        (("binomial", 0, 0.3), 0),
        (("binomial", 7, 0), 0),
        (("binomial", 7, 1), 7),
        (("binomial", 1e9, 1), 1e9),
        (("gamma", 0), 0),
        (("poisson", -1), np.nan),
        (("binomial", 5, 1.1), np.nan),
        (("binomial", 2.5, 0.5), np.nan),
        (("gamma", -1), np.nan),
    ]:
        np.testing.assert_array_equal(draw(x64, *arguments), value)


@pytest.mark.parametrize(
    ("mean", "p"), [(9.99, 0), (10, 0), (11.3, 0), (1000, 0), (9.5, 0.5), (10, 0.5), (10, 0.25), (10, 0.1)]
)
@pytest.mark.thorough
def test_total_variation_is_within_the_stated_bound(mean, p):
    """Every uniform that float32 can draw goes through the sampler, so this is its exact distribution."""
    u, n = ((jnp.arange(2**23) + 0.5) / 2**23), round(mean / p) if p else 0
    counts = (
        inversion.binomial(u, jnp.float32(n), jnp.float32(p), jnp.asarray)
        if p
        else inversion.poisson(u, jnp.float32(mean), jnp.asarray)
    )
    ours = np.bincount(np.asarray(counts, int), minlength=2000) / 2**23
    assert abs(ours - (stats.binom(n, p) if p else stats.poisson(mean)).pmf(np.arange(2000))).sum() / 2 < 1e-4


@pytest.mark.thorough
def test_streams_are_independent_across_draws_steps_replicates_cells_and_seeds():
    def step(state, p, t, rng):
        return {"a": rng.normal(), "b": rng.normal(), "c": rng.normal(), "d": jax.random.normal(rng.key())}

    model = sweep.Model(init=lambda p, rng: step(None, p, 0, rng), step=step, params={"unused": 0.0})
    runs = [sweep.run(model, grid={"unused": range(40)}, replicates=50, steps=24, seed=seed) for seed in (0, 1)]
    x = np.array([ds[list("abcd")].to_dataarray() for ds in runs])
    for axis in range(x.ndim):
        a, b = np.moveaxis(x, axis, 0)[:-1].ravel(), np.moveaxis(x, axis, 0)[1:].ravel()
        assert abs(np.corrcoef(a, b)[0, 1]) < 4 / a.size**0.5
        assert abs(np.corrcoef(a**2, b**2)[0, 1]) < 4 / a.size**0.5
    assert stats.kstest(x.ravel(), "norm").pvalue > 1e-3


@pytest.mark.parametrize("chance", [1e-9, 5e-8, 1e-6, 1e-4, 0.007])
@pytest.mark.parametrize("method", ["poisson", "binomial"])
def test_rare_counts_in_float32_have_their_true_probabilities(method, chance):
    """A count is k or more just where the finer 1 - u is below that tail, so its edge gives its exact chance."""
    exact = stats.poisson(chance) if method == "poisson" else stats.binom(4, chance / 4)
    for k in (1, 2) if chance > 1e-5 else (1,):
        beyond = jnp.float32(exact.sf(k - 1)) * jnp.array([0.99, 1.01])
        arguments = (jnp.float32(chance),) if method == "poisson" else (jnp.float32(4), jnp.float32(chance / 4))
        assert getattr(inversion, method)(1 - beyond, *arguments, jnp.asarray, beyond).tolist() == [k, k - 1]


def test_the_finer_uniform_lies_evenly_within_the_coarse_ones_step():
    u, beyond = (
        np.asarray(x, float)
        for x in jax.jit(lambda: Rng((np.uint32(1), np.uint32(2)), 3)._uniform_with_complement((2**22,)))()
    )
    within = ((beyond - (1 - u)) * 2**23)[beyond < 2**-8]
    assert stats.kstest(within, stats.uniform(-0.5).cdf).pvalue > 1e-3


@pytest.mark.slow
@pytest.mark.exhaustive
def test_events_of_probability_5e_8_happen_as_often_as_they_should():
    model = stepping(lambda x, p, t, rng: x + rng.binomial(1, 5e-8))
    events = sweep.run(model, replicates=10**6, steps=2000, observe=["final"])["x_final"].sum()
    assert 70 < events < 130


@both_precisions
def test_exponential(x64):
    assert stats.kstest(draw(x64, "exponential"), "expon").pvalue > 1e-3


@both_precisions
@pytest.mark.thorough
def test_beta(x64):
    for a, b in [(2, 5), (0.5, 0.5), (0.1, 30), (1e4, 3e4)]:
        assert stats.kstest(draw(x64, "beta", a, b), stats.beta(a, b).cdf).pvalue > 1e-4
    assert (draw(x64, "beta", 1e-4, 3e-4) > 0.5).mean() == pytest.approx(0.25, abs=0.005)
    for a, b, value in [(0, 2, 0), (2, 0, 1), (0, 0, np.nan), (-1, 2, np.nan)]:
        np.testing.assert_array_equal(draw(x64, "beta", a, b), value)


@both_precisions
@pytest.mark.thorough
def test_negative_binomial(x64):
    for mean, k in [(3, 0.4), (50, 2), (0.01, 1), (1e4, 30)]:
        assert fits(draw(x64, "negative_binomial", mean, k), stats.nbinom(k, k / (k + mean)))
    assert fits(draw(x64, "negative_binomial", 30, np.inf), stats.poisson(30))
    for mean, k, value in [(0, 2, 0), (-1, 1e-3, np.nan), (1, 0, np.nan)]:
        np.testing.assert_array_equal(draw(x64, "negative_binomial", mean, k), value)


@both_precisions
def test_choice(x64):
    chances = np.array([0, 0.2, 0, 0.7, 0.1, 0])
    counts = np.bincount(draw(x64, "choice", 6, chances).astype(int), minlength=6)
    assert not counts[chances == 0].any()
    assert stats.chisquare(counts[chances > 0], N * chances[chances > 0]).pvalue > 1e-4
    assert stats.chisquare(np.bincount(draw(x64, "choice", 7).astype(int), minlength=7)).pvalue > 1e-4
    assert set(draw(x64, "choice", 1)) == {0}
    assert set(draw(x64, "choice", 0)) == set(draw(x64, "choice", 6, chances / 2)) == {-1}


@pytest.mark.parametrize("picks", [5, 1000])
def test_a_pick_with_no_chance_goes_to_the_last_index_that_has_one(picks):
    generator = np.random.default_rng(0)
    chances = generator.random(100) * (generator.random(100) < 0.3)
    (possible,) = np.nonzero(chances)
    picked = generator.integers(possible[0], 100, picks)
    expected = [possible[possible <= pick].max() for pick in picked]
    np.testing.assert_array_equal(
        skip_zero_probabilities(jnp.asarray(picked), jnp.asarray(chances), cpu=True), expected
    )


@pytest.mark.thorough
def test_an_extinct_species_is_never_picked():
    def step(revived, p, t, rng):
        weights = rng.uniform(4000) * (jnp.arange(4000) % 7 == 3)
        return revived + (weights[rng.choice(4000, weights / weights.sum(), 20_000)] == 0).sum()

    assert sweep.run(stepping(step, a=0.0), steps=50, replicates=32, observe=["final"])["x_final"].sum() == 0


@both_precisions
@pytest.mark.thorough
def test_multinomial(x64):
    for n, chances in [(7, [0.2, 0, 0.5, 0.3]), (500, [0.6, 0.3, 0.1, 0]), (1e7, [1 - 3e-7, 1e-7, 0, 2e-7])]:
        counts = draw(x64, "multinomial", n, chances)
        assert (counts.sum(1) == n).all()
        assert not counts[:, np.equal(chances, 0)].any()
        for chosen in ([1, 2], [2, 3], [1, 3] if chances[1] else [0, 2]):  # a sum of categories is binomial
            assert fits(counts[:, chosen].sum(1), stats.binom(int(n), np.take(chances, chosen).sum()))
    np.testing.assert_array_equal(draw(x64, "multinomial", 0, [0.25] * 4), 0)
    for n, chances in [(5, [0.2] * 4), (2.5, [0.25] * 4), (5, [-0.5, 1.5, 0, 0])]:
        assert np.isnan(draw(x64, "multinomial", n, chances)).any(1).all()


@both_precisions
def test_multivariate_normal(x64):
    for cov in ([[4, -1, 0.5], [-1, 1, 0], [0.5, 0, 2]], [[1, 2, 0], [2, 4, 0], [0, 0, 0]]):
        x = draw(x64, "multivariate_normal", [1, 2, 3], cov)
        np.testing.assert_allclose(np.cov(x.T), cov, atol=0.05)
        along = np.array([1, 1, -1])
        assert stats.kstest(x @ along, stats.norm(0, np.sqrt(along @ cov @ along)).cdf).pvalue > 1e-4
    for cov in ([[1, 2, 0], [2, 1, 0], [0, 0, 1]], [[1, 0.5, 0], [0, 1, 0], [0, 0, 1]], -np.eye(3)):
        assert np.isnan(draw(x64, "multivariate_normal", [0, 0, 0], cov)).all()


@pytest.mark.thorough
def test_a_model_makes_the_draws_and_their_bad_arguments_are_named():
    def step(x, p, t, rng):
        return (
            x.at[rng.choice(2, p=p.q)].add(1) + rng.multinomial(3, p.q) + rng.multivariate_normal(x, jnp.zeros((2, 2)))
        )

    with pytest.warns(sweep.SweepWarning, match="For 1 run: .*do not add up to 1"):
        ds = sweep.run(stepping(step, start=jnp.zeros(2), q=[0.0, 1.0]), grid={"q[0]": [0, 0.5]}, steps=1)
    np.testing.assert_array_equal(ds["x"][:, 1], [[0, 4], [np.nan] * 2])


@pytest.mark.parametrize("choices", [64, 65, 300])
def test_bisection_counts_as_comparing_does_even_where_sums_fall(choices):
    random = np.random.default_rng(choices)
    sums = np.cumsum(random.integers(0, 2, (3, choices)), -1).astype(np.float32)
    sums = np.where(random.uniform(size=sums.shape) < 0.2, np.nextafter(sums, np.inf), sums)
    points = np.concatenate([sums.T, np.nextafter(sums.T, -np.inf)])
    points = np.where(abs(points) < 0.5, 0, points)  # XLA takes a subnormal number for 0
    sums = np.where(sums < 0.5, 0, sums)
    np.testing.assert_array_equal(count_below(sums, points, cpu=True), (sums < points[..., None]).sum(-1))
