"""The search on its own, on hills whose tops are known."""

import numpy as np
import pytest

from sweep.fitting.methods.derivative_free.response_surface import CloudOptimiser, maximise


@pytest.mark.parametrize("seed", range(20))
def test_it_ends_near_the_top_of_a_noisy_hill(seed):
    rng = np.random.default_rng(seed)
    top, widths = rng.normal(0, 0.5, 3), np.linalg.qr(rng.normal(size=(3, 3)))[0] / [0.03, 0.1, 0.3]

    def fall(z):
        return (((z - top) @ widths) ** 2).sum(-1) / 2

    optimisers = [CloudOptimiser(start, 0.2 * np.eye(3), np.ones(3, bool)) for start in rng.normal(0, 0.7, (4, 3))]
    found = maximise(optimisers, lambda z: rng.normal(-fall(z), 0.6), rng)
    assert fall(found.centre) < 0.1
