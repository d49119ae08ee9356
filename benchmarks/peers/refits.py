"""Bootstrap refits of `learning_parasitoid` as a loop over scipy.optimize.least_squares, in float64."""

import functools

import numpy as np
from scipy.optimize import least_squares


def residuals(theta, counts, weights):
    """One-step residuals on the square-root scale, all cages at once. `counts` has the axes (week, species, cage)."""
    a_x, a_y, m, U = theta[0], theta[1], theta[2], theta[3]
    X, Y, P = counts[:-1, 0], counts[:-1, 1], counts[:-1, 2]
    # With adults reset to the data, every hidden stage is a lagged function of them: no loop over weeks is needed.
    x2, y2 = np.zeros_like(X), np.zeros_like(Y)
    x2[2:] = (X * np.exp(3.21) / (1 + (0.029 * (X + 3.72 * Y)) ** 1.40))[:-2]
    y2[2:] = (Y * np.exp(3.31) / (1 + (0.062 * (Y + 0.76 * X)) ** 1.16))[:-2]
    pressure = P ** (1 - m)
    x, y = x2 * np.exp(-a_x * pressure), y2 * np.exp(-a_y * pressure)
    predicted = np.zeros_like(counts[1:])
    predicted[:, 0], predicted[:, 1] = U * x, U * y
    predicted[1:, 0] += (1 - U) * x[:-1]
    predicted[1:, 1] += (1 - U) * y[:-1]
    predicted[1:, 2] = (x2 - x + y2 - y)[:-1]
    predicted[:3, :2] += 10
    predicted[8:10, 2] += 12
    return (weights * (np.sqrt(counts[1:]) - np.sqrt(np.maximum(predicted, 0)))).ravel()


def stepwise(theta, counts, weights):
    """The one-step residuals, computed as the model is usually written: a loop over weeks, on arrays of cages."""
    a_x, a_y, m, U = theta[0], theta[1], theta[2], theta[3]
    x1 = x2 = x3 = y1 = y2 = y3 = larvae = np.zeros(counts.shape[2])
    predicted = np.empty_like(counts[1:])
    for week in range(1, len(counts)):
        X, Y, P = counts[week - 1, 0], counts[week - 1, 1], counts[week - 1, 2]
        pressure = P ** (1 - m)
        x, y = x2 * np.exp(-a_x * pressure), y2 * np.exp(-a_y * pressure)
        predicted[week - 1, 0] = U * x + x3 + 10 * (week <= 3)
        predicted[week - 1, 1] = U * y + y3 + 10 * (week <= 3)
        predicted[week - 1, 2] = larvae + 12 * (week == 9 or week == 10)
        larvae, x3, y3, x2, y2 = x2 - x + y2 - y, (1 - U) * x, (1 - U) * y, x1, y1
        x1 = X * np.exp(3.21) / (1 + (0.029 * (X + 3.72 * Y)) ** 1.40)
        y1 = Y * np.exp(3.31) / (1 + (0.062 * (Y + 0.76 * X)) ** 1.16)
    return (weights * (np.sqrt(counts[1:]) - np.sqrt(np.maximum(predicted, 0)))).ravel()


def loop(data, refits, unrolled):
    counts = (
        data.set_index(["time", "replicate"])
        .to_xarray()[["X_a", "Y_a", "P_a"]]
        .to_dataarray()
        .transpose("time", ...)
        .values.astype(float)
    )
    function, rng, shape = (
        residuals if unrolled else stepwise,
        np.random.default_rng(1),
        (len(counts) - 1, 1, counts.shape[2]),
    )
    solve = functools.partial(least_squares, function, bounds=([0, 0, 0, 0], [np.inf, np.inf, 0.999, 1]), xtol=1e-6)
    best, censuses = solve([0.5, 0.5, 0.7, 0.5], args=(counts, 1.0)).x, np.prod(shape)
    weights = (
        np.sqrt(np.bincount(rng.integers(censuses, size=censuses), minlength=censuses)).reshape(shape)
        for _ in range(refits)
    )
    return np.array([solve(best, args=(counts, each)).x for each in weights]).T
