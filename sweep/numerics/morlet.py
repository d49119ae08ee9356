"""The Morlet wavelet transform, after Torrence & Compo (1998). Series lie along the last axis."""

import numpy as np

OMEGA = 6.0
PERIOD_OF_SCALE = 4 * np.pi / (OMEGA + np.sqrt(2 + OMEGA**2))


def power(series: np.ndarray, periods: np.ndarray, dt: float = 1.0) -> np.ndarray:
    """Wavelet power with the axes (..., period, time). The mean is removed; there is no division by the variance."""
    n = series.shape[-1]
    padded = 2 ** (round(np.log2(n)) + 1)
    spectrum = np.fft.rfft(series - series.mean(-1, keepdims=True), padded)
    frequency = 2 * np.pi * np.fft.rfftfreq(padded, dt)
    rows = []
    for scale in periods / PERIOD_OF_SCALE:
        wavelet = np.sqrt(2 * np.pi * scale / dt) * np.pi**-0.25 * np.exp(-((scale * frequency - OMEGA) ** 2) / 2)
        rows.append(np.abs(np.fft.ifft(spectrum * wavelet * (frequency > 0), padded)[..., :n]) ** 2)
    return np.stack(rows, -2)


def default_periods(n: int, dt: float = 1.0) -> np.ndarray:
    """Periods at four to an octave, from two observations up to the series' length."""
    return 2 * dt * 2 ** (np.arange(int(4 * np.log2(n / 2)) + 1) / 4)


def cone_of_influence(n: int, dt: float = 1.0) -> np.ndarray:
    """The longest period at each time whose power is free of edge effects."""
    return PERIOD_OF_SCALE / np.sqrt(2) * dt * np.minimum(np.arange(n), np.arange(n)[::-1])


def log_abundance(counts: np.ndarray) -> np.ndarray:
    """log10(N + 1), in float64."""
    with np.errstate(invalid="ignore", divide="ignore"):
        return np.log1p(counts.astype(np.float64)) / np.log(10)  # adding 1 would round a tiny density away


def probe(counts: np.ndarray, periods: np.ndarray) -> dict[str, tuple[np.ndarray, str]]:
    """The probes of Cronin et al. (2016), of log10(counts + 1), as {name: (values, description)}.

    They are `log_mean`, `log_sd` and `power`, which is the wavelet power averaged over time, with a last axis of
    `periods`.
    """
    logs = log_abundance(counts)
    return {
        "log_mean": (logs.mean(-1), "mean of log10(N + 1)"),
        "log_sd": (logs.std(-1, ddof=1), "SD of log10(N + 1)"),
        "power": (power(logs, periods).mean(-1), "global wavelet power"),
    }
