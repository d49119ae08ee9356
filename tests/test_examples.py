"""The textbook models in examples/, each against a closed form, a published value or another implementation."""

from dataclasses import replace
from functools import partial
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats
from scipy.integrate import solve_ivp

import sweep
from examples import community, weevil_cages
from tests.conftest import ROOT, cli, exhaustive_if, link_examples

pytestmark = pytest.mark.filterwarnings("error::sweep.SweepWarning")


@pytest.fixture(autouse=True)
def beside_the_examples(in_scratch_folder):
    link_examples()


def run(name, **keys):
    return sweep.run(experiment=name, config_dir="examples/conf", **keys)


def fit(name, **keys):
    return sweep.fit(experiment=name, config_dir="examples/conf", **keys)


@pytest.mark.thorough
def test_heather(public_data):
    matrices = {"A": {"series": sorted(map(str, (public_data / "hudsonia").glob("A*.csv"))), "resample": True}}
    ds = run("heather", params=matrices, replicates=20_000)
    assert (
        (ds["plants"].sel(time=50) < 10).mean() <= 1 - ds["scarce_censored"].mean() == pytest.approx(0.457, abs=0.012)
    )
    assert ds["lyapunov"].mean() == pytest.approx(-0.0365, abs=5e-4)


@pytest.mark.thorough
def test_weather():
    """log N is normal, with a mean that is a weighted sum of past rain."""
    ds, rain = run("weather"), pd.read_csv("examples/data/rain.csv", comment="#")
    for climate in ("present", "drying"):
        mean = 0.6**40 * np.log(100) + (1 + 0.002 * rain[climate]) @ 0.6 ** np.arange(39, -1, -1)
        last = np.log(ds["N"].sel(climate=climate, time=40))
        assert stats.kstest(last, stats.norm(mean, 0.1 / np.sqrt(1 - 0.6**2)).cdf).pvalue > 1e-3


@pytest.mark.thorough
def test_weather_fit():
    data = pd.read_csv("examples/data/weather_counts.csv", comment="#")
    logs = np.log(data["count"].to_numpy())
    by_hand = np.linalg.lstsq(np.column_stack([np.ones(29), data["rain"][:-1], logs[:-1]]), logs[1:])[0]
    np.testing.assert_allclose(fit("weather_fit")["estimate"], by_hand, rtol=1e-4)


@pytest.mark.thorough
def test_enrichment():
    ds = run("enrichment", grid={"K": [2.3, 2.45, 2.55, 4]})
    assert (ds["N_max"] - ds["N_min"] > 0.01).values.tolist() == [False, False, True, True]
    # Below the Hopf point at 2.5, a perturbation dies away at half the Jacobian's trace.
    K, N = ds["K"][:2], 0.75
    np.testing.assert_allclose(ds["lyapunov"][:2], N / K * ((K - N) / (1 + N) - 1) / 2, atol=5e-4)

    def rates(t, y):
        eaten = y[0] * y[1] / (1 + y[0])
        return y[0] * (1 - y[0] / 4) - eaten, 0.7 * eaten - 0.3 * y[1]

    ds = run("enrichment", grid={"K": [4]}, steps=200, observe=["trajectory"])
    exact = solve_ivp(rates, (0, 100), [0.5, 0.5], "DOP853", ds["time"], rtol=1e-11, atol=1e-13).y
    np.testing.assert_allclose([ds["N"][0], ds["P"][0]], exact, rtol=2e-4)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_lynx_and_hare(public_data):
    file = public_data / "lynx_hare" / "hudson_bay.csv"
    found, pelts = fit("lynx_hare", data=file)["estimate"], pd.read_csv(file, comment="#", skipinitialspace=True)
    # Carpenter's (2018) are posterior means, given to two digits.
    np.testing.assert_allclose(found[:4], [0.55, 0.028, 0.80, 0.024], rtol=0.04)

    def residuals(q):
        rates = lambda t, y: ((q[0] - q[1] * y[1]) * y[0], (q[3] * y[0] - q[2]) * y[1])  # noqa: E731
        solved = solve_ivp(rates, (0, 20), q[4:], t_eval=range(21), rtol=1e-10, atol=1e-10).y
        return np.log(solved / pelts[["Hare", "Lynx"]].to_numpy().T).ravel()

    start = [0.55, 0.028, 0.8, 0.024, 30, 4]
    np.testing.assert_allclose(
        found, optimize.least_squares(residuals, start, x_scale=start, diff_step=1e-5).x, rtol=1e-3
    )


@pytest.mark.thorough
def test_community():
    model = replace(community.model, measures={"A": lambda state, p: p.A})
    grid = {"C": [0.5], "sigma": np.array([0.7, 1.5]) / np.sqrt(20 * 0.5)}
    ds = sweep.run(model, grid=grid, replicates=100, steps=400, observe=["lyapunov", "A"]).squeeze()
    np.testing.assert_allclose(ds["lyapunov"], np.linalg.eigvals(ds["A"].values).real.max(-1), atol=0.02)
    below, above = (ds["lyapunov"] < 0).mean("replicate")
    assert below > 0.95
    assert above < 0.15


@pytest.mark.thorough
def test_lattice():
    def by_numpy(size, rng):
        def disperse(x):
            return 0.8 * x + 0.05 * sum(np.roll(x, by, axis) for by in (1, -1) for axis in (1, 2))

        H, P = (rng.geometric(1 / (1 + mean), (400, size, size)) - 1 for mean in (28, 14))
        times = np.zeros(400)
        for _ in range(150):
            alive = P.sum((1, 2)) > 0
            times, escape = times + alive, np.exp(-0.05 * P)
            H, P = rng.poisson(disperse(2 * H * escape * alive[:, None, None])), rng.poisson(disperse(H * (1 - escape)))
        return times

    times = run("lattice", grid={"size": [4, 8]}, replicates=400, steps=150)["persistence"]
    assert times[1].mean() > 2 * times[0].mean()
    for size in (4, 8):
        assert stats.ks_2samp(times.sel(size=size), by_numpy(size, np.random.default_rng(0))).pvalue > 1e-3


@pytest.mark.thorough
def test_wright_fisher():
    ds = run("wright_fisher", grid={"s": [-0.01, 0.005, 0.02]})
    kimura = np.expm1(-2 * np.log1p(ds["s"])) / np.expm1(-2 * ds["N"] * np.log1p(ds["s"]))
    assert (abs(ds["fixed_mean"] - kimura) < 4 * ds["fixed_sem"]).all()


@pytest.mark.thorough
def test_pairwise_invasibility():
    """The resident settles at its carrying capacity."""
    ds = run("pairwise_invasibility")
    crowding = np.exp(
        (ds["mutant"] ** 2 - ds["resident"] ** 2 - ((ds["mutant"] - ds["resident"]) / ds["niche"]) ** 2) / 2
    )
    assert abs(ds["invasion"] - (1 - crowding)).max() < 1e-5


@pytest.mark.thorough
def test_outbreak():
    ds = run("outbreak", grid={"R0": [0.7, 2, 4], "N": [2000]}, replicates=4000)
    np.testing.assert_allclose(ds["major"].mean("replicate").squeeze(), [0, 0.5, 0.75], atol=0.025)


@pytest.mark.thorough
def test_blowflies():
    """The equilibrium is stable up to the delay at which the linear equation has a root on the imaginary axis."""
    decay, feedback = 0.17, 0.17 * (np.log(8 / 0.17) - 1)
    critical = np.arccos(-decay / feedback) / np.sqrt(feedback**2 - decay**2)
    ds = run("blowflies", grid={"tau": [0.95 * critical, 1.05 * critical], "P": [8]})
    assert (ds["N_sd"].squeeze() > 1).values.tolist() == [False, True]


@pytest.mark.slow
@pytest.mark.exhaustive
def test_nicholsons_blowflies(public_data):
    """Gurney, Blythe & Nisbet (1980) put the delay at 14.8 ± 0.4 days."""
    found = fit("blowflies_fit", data=public_data / "pomp" / "blowflies.csv")
    assert found["estimate"].sel(parameter="tau") == pytest.approx(14.8, abs=0.4)
    assert np.corrcoef(*found[["observed", "fitted"]].squeeze().dropna("time").to_dataarray())[0, 1] > 0.8


@pytest.mark.slow
@pytest.mark.exhaustive
def test_the_boarding_school(public_data):
    """The filter's likelihood at the estimate, against one that is simulated in NumPy."""
    file = public_data / "influenza" / "boarding_school.csv"
    found = fit("influenza", data=file)
    beta, infectious, in_bed = found["estimate"].values
    rng = np.random.default_rng(0)
    cloud, total = np.tile([762, 1, 0], (20_000, 1)), 0
    changes = np.array([[-1, 1, 0], [0, -1, 1], [0, 0, -1]])
    for count in pd.read_csv(file)["B"]:
        time = np.zeros(len(cloud))
        while len(going := np.flatnonzero(time < 1)):
            S, infected, B = cloud[going].T
            rates = np.cumsum([beta * S * infected / 763, infected / infectious, B / in_bed], 0)
            time[going] += rng.exponential(size=len(going)) / np.maximum(rates[-1], 1e-300)
            which = (rates[:2] < rng.uniform(size=len(going)) * rates[-1]).sum(0)
            cloud[going] += changes[which] * (time[going] < 1)[:, None]
        weights = stats.poisson.pmf(count, cloud[:, 2])
        total += np.log(weights.mean())
        cloud = rng.choice(cloud, len(cloud), p=weights / weights.sum())
    assert found["log_likelihood"] == pytest.approx(total, abs=0.5)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_nicholsons_four_cages_have_the_estimates_of_a_fit_by_scipy(public_data):
    file = public_data / "pomp" / "blowflies.csv"
    fit = sweep.fit(experiment="cages_fit", config_dir="examples/conf", data=file, starts=2)
    cages = [rows.set_index("day")["count"] for _, rows in pd.read_csv(file, sep=";").groupby("set")]

    def residuals(values):
        found = []
        for counts, P, N0 in zip(cages, values[:4], values[4:8], strict=True):
            N = {counts.index[0]: counts.iloc[0]}
            for day in range(counts.index[0] + 1, counts.index[-1] + 1):
                parents = N.get(day - 15, 0)
                N[day] = N[day - 1] * np.exp(-values[8]) + P * parents * np.exp(-parents / N0)
                if day in counts.index:
                    found.append(np.sqrt(counts[day]) - np.sqrt(N[day]))
                    N[day] = counts[day]
        return found

    expected = optimize.least_squares(residuals, fit["estimate"].values * 1.1, x_scale="jac").x
    assert fit["estimate"].values == pytest.approx(expected, rel=0.01)


@pytest.mark.exhaustive
def test_the_simulated_weevil_cages_are_those_that_the_model_gives():
    """The odd count may differ by one, since another processor or version of JAX rounds differently."""
    differences = abs(weevil_cages.simulated_cages() - pd.read_csv(weevil_cages.FILE, comment="#")).to_numpy()
    assert differences.max() <= 1
    assert differences.sum() <= 2


@pytest.mark.slow
@pytest.mark.exhaustive
def test_the_probes_of_weevil_cages_tell_few_of_cronins_parameters():
    """The finding in docs/models/development_delay.md."""
    found = fit("weevil_cages_fit")[["lower", "upper", "contraction"]].to_dataframe()
    truth = pd.Series({name: weevil_cages.model.params[name].default for name in found.index})
    # Of 25 intervals at 95%, more than three would miss about once in 30 fits.
    assert truth.between(found["lower"], found["upper"]).sum() >= 22
    assert set(found["contraction"].nlargest(2).index) == {"tau_H1", "a"}
    assert set(found["contraction"].nlargest(4).index) == {"tau_H1", "a", "B0", "k"}
    assert found["contraction"][["shape_H2", "rate_H2"]].max() < 0.2


COUNTING_SIZE = 200.0  # of the negative binomial: an error of about 7% in each count


def noisy_blowflies(first_counts):
    """Wood's (2010) blowflies, without demographic noise, in steps of two days. It goes on from eight censuses."""

    def step(state, p, t, rng):
        def noise(sd):
            return rng.gamma(sd**-2) * sd**2

        parents, adults = state["past"][0], state["past"][-1]
        emerging = 2 * p.P * parents * jnp.exp(-parents / p.N0) * noise(p.sigma_P)
        N = emerging + adults * jnp.exp(-2 * p.delta * noise(p.sigma_delta))
        return {"past": jnp.append(state["past"][1:], N), "counted": rng.negative_binomial(N, COUNTING_SIZE)}

    def logs(run):
        return jnp.log1p(run["counted"])

    def autocorrelations(run):
        deviations = logs(run) - logs(run).mean()
        return jnp.stack([(deviations[lag:] * deviations[:-lag]).mean() for lag in (2, 5, 9, 19)]) / deviations.var()

    def changes(run):
        """The mean of each quarter of the sorted changes."""
        return jnp.stack([part.mean() for part in jnp.array_split(jnp.sort(jnp.diff(logs(run))), 4)])

    return sweep.Model(
        init=lambda p, rng: {"past": jnp.array(first_counts, float), "counted": 0.0},
        step=step,
        outputs=lambda state, p: {"N": state["past"][-1], "counted": state["counted"]},
        statistics={
            "log_of_mean": lambda run: jnp.log1p(run["counted"].mean()),
            "mean_of_logs": lambda run: logs(run).mean(),
            "sd_of_logs": lambda run: logs(run).std(),
            "autocorrelations": autocorrelations,
            "steepest_falls": lambda run: changes(run)[0],
            "middling_changes": lambda run: changes(run)[1:3],
        },
        params={"P": 4.0, "N0": 500.0, "delta": 0.2, "sigma_P": 1.0, "sigma_delta": 0.5},
    )


def fit_nicholsons_fourth_cage(file, without=(), **keys):
    """Fit the cage up to day 400, by the filter or by the statistics but for some."""
    cage = pd.read_csv(file, sep=";").query("set == 4 and day <= 400")
    model = noisy_blowflies(cage["count"][:8].tolist())
    bounds = {"P": (1, 12), "N0": (100, 1500), "delta": (0.05, 0.5), "sigma_P": (0.1, 2.5), "sigma_delta": (0.1, 2)}
    free = {name: {"low": low, "high": high} for name, (low, high) in bounds.items()}
    if keys.get("prediction") == "filter":
        keys |= {"columns": {"N": "count"}, "likelihood": "negative_binomial", "params": {"size_N": COUNTING_SIZE}}
    else:
        statistics = [name for name in model.statistics if name not in without]
        keys |= {"columns": {"counted": "count"}, "statistics": statistics}
    return sweep.fit(model, cage[8:], time="day", time_step=2, start=14, free=free, progress=False, **keys)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_nicholsons_blowflies_by_statistics_and_by_the_filter(public_data):
    """The statistics' two methods agree closely. The filter, which follows each step, only overlaps them."""
    fitted = partial(fit_nicholsons_fourth_cage, public_data / "pomp" / "blowflies.csv")
    # Nicholson's flies fall less steeply than the model's, so that statistic is left out of the comparison.
    with pytest.warns(sweep.SweepWarning, match="cannot match `steepest_falls`"):
        fitted(method="abc")
    abc = fitted(without=["steepest_falls"], method="abc")
    effort = {"simulations": 400, "chains": 4, "draws": 500, "warmup": 200, "starts": 4}
    synthetic = fitted(without=["steepest_falls"], method="mcmc", likelihood="synthetic", **effort)
    filtered = fitted(method="mle", prediction="filter", starts=4)

    assert (abs(abc["estimate"] - synthetic["estimate"]) < (synthetic["upper"] - synthetic["lower"]) / 4).all()
    for found in (abc, synthetic):
        assert ((found["lower"] < filtered["upper"]) & (filtered["lower"] < found["upper"])).all()


EXPERIMENTS = sorted(file.stem for file in (ROOT / "examples/conf/experiment").glob("*.yaml"))
SHORT = ("heather_elasticities", "lottery", "outbreak", "weather")


@pytest.mark.slow
@pytest.mark.parametrize("name", exhaustive_if(EXPERIMENTS, lambda name: name not in SHORT))
def test_each_command_draws_its_figure(name):
    printed = cli("--config-dir", "examples/conf", f"+experiment={name}")
    if name == "ricker_fit":  # a few early censuses settle r
        assert printed.count("Warning") == 1 and 'Give interval="robust"' in printed
    else:
        assert "Warning" not in printed
    assert list(Path("results").glob("*.png"))
