"""The Morlet wavelet transform, after Torrence & Compo (1998). Series lie along the last axis.

Where a function takes `xp`, that is NumPy or `jax.numpy`.
"""

from types import ModuleType
from typing import Any

import numpy as np

MIN_LENGTH = 4  # of a series
PROBES = ("log_mean", "log_sd", "power")
OMEGA = 6.0
PERIOD_OF_SCALE = 4 * np.pi / (OMEGA + np.sqrt(2 + OMEGA**2))


def power(series: Any, periods: np.ndarray, dt: float = 1.0, xp: ModuleType = np) -> Any:
    """Wavelet power with the axes (..., period, time). The mean is removed; there is no division by the variance."""
    n = series.shape[-1]
    padded = 2 ** (round(np.log2(n)) + 1)
    spectrum = xp.fft.rfft(series - series.mean(-1, keepdims=True), padded)
    frequency = 2 * np.pi * np.fft.rfftfreq(padded, dt)
    rows = []
    for scale in periods / PERIOD_OF_SCALE:
        wavelet = np.sqrt(2 * np.pi * scale / dt) * np.pi**-0.25 * np.exp(-((scale * frequency - OMEGA) ** 2) / 2)
        rows.append(xp.abs(xp.fft.ifft(spectrum * wavelet * (frequency > 0), padded)[..., :n]) ** 2)
    return xp.stack(rows, -2)


def default_periods(n: int, dt: float = 1.0) -> np.ndarray:
    """Periods at four to an octave, from two observations up to the series' length."""
    return 2 * dt * 2 ** (np.arange(int(4 * np.log2(n / 2)) + 1) / 4)


def cone_of_influence(n: int, dt: float = 1.0) -> np.ndarray:
    """The longest period at each time whose power is free of edge effects."""
    return PERIOD_OF_SCALE / np.sqrt(2) * dt * np.minimum(np.arange(n), np.arange(n)[::-1])


def log_abundance(counts: Any, xp: ModuleType = np) -> Any:
    """log10(N + 1), in float64 unless JAX is working in float32."""
    with np.errstate(invalid="ignore", divide="ignore"):
        return xp.log1p(counts.astype(float)) / np.log(10)  # adding 1 would round a tiny density away


def probe(counts: Any, periods: np.ndarray, xp: ModuleType = np) -> dict[str, tuple[Any, str]]:
    """The probes of Cronin et al. (2016), of log10(counts + 1), as {name: (values, description)}.

    They are `log_mean`, `log_sd` and `power`, which is the wavelet power averaged over time, with a last axis of
    `periods`.
    """
    logs = log_abundance(counts, xp)
    return {
        "log_mean": (logs.mean(-1), "mean of log10(N + 1)"),
        "log_sd": (logs.std(-1, ddof=1), "SD of log10(N + 1)"),
        "power": (power(logs, periods, xp=xp).mean(-1), "global wavelet power"),
    }
