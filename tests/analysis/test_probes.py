import numpy as np
import pytest

import sweep
from examples.ricker import ricker


def test_nino3_to_the_printed_digits(public_data):
    lines = (public_data / "nino3" / "wavetest_output.txt").read_text().splitlines()
    printed = np.array([line.split() for line in lines if len(line.split()) == 8 and line.split()[0].isdigit()], float)
    periods = 0.25 * 2 ** (np.arange(44) / 4) * 4 * np.pi / (6 + 38**0.5)
    ds = sweep.wavelet(np.loadtxt(public_data / "nino3" / "sst_nino3.dat"), dt=0.25, periods=periods)
    np.testing.assert_allclose(ds["global_power"], printed[:, 6], atol=5.01e-4)
    np.testing.assert_allclose(ds["power"][:, 251], printed[:, 3], atol=5.01e-4)


def test_a_sine_has_its_power_at_its_period():
    ds = sweep.wavelet(3 * np.sin(2 * np.pi * np.arange(256) / 16))
    scale = 16 * (6 + 38**0.5) / (4 * np.pi)
    assert ds["global_power"].idxmax() == 16
    assert ds["power"].sel(period=16, time=128) == pytest.approx(
        9 / 2 * np.pi**0.5 * scale * np.exp(-((scale * np.pi / 8 - 6) ** 2)), rel=1e-3
    )
    assert ds["cone_of_influence"][10] == pytest.approx(10 * 1.033 / 2**0.5, rel=1e-3)


def test_observers_give_what_the_functions_give():
    when = {"start": 10, "stride": 3}
    ds = sweep.run(ricker, params={"r": 2.3}, observe=[{"trajectory": when}, {"probes": when}, {"wavelet": when}])
    logs, probes = np.log10(ds["N"].values.astype(float) + 1), sweep.probes(ds["N"].values)
    np.testing.assert_allclose([ds["N_log_mean"], ds["N_log_sd"]], [logs.mean(), logs.std(ddof=1)])
    np.testing.assert_allclose(ds["N_power"], probes["N_power"][0])
    np.testing.assert_allclose(ds["N_wavelet"], sweep.wavelet(logs)["power"])
    assert ds["N_power"].sel(probe_period=2) > 10 * ds["N_power"].sel(probe_period=4)


def test_the_real_weevil_series(public_data):
    import pandas as pd

    path = next((public_data / "gpdd").glob("*.csv"))
    counts = dict(list(pd.read_csv(path).groupby("TaxonName")["Population"]))
    columns = {name.split()[0]: name for name in counts}
    ds = sweep.probes(path, time="SeriesStep", variable="TaxonName", value="Population", columns=columns)
    for name, taxon in columns.items():
        assert ds[f"{name}_log_mean"] == pytest.approx(np.log10(counts[taxon] + 1).mean())
        assert (ds[f"{name}_power"] > 0).all()


def test_a_gap_is_refused():
    with pytest.raises(sweep.SweepError, match="no value at time 3"):
        sweep.probes([1, 2, 3, np.nan, 5, 6])
