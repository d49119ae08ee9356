"""The five models again, in plain NumPy and float64, written from their equations and sharing no code with ours."""

from types import SimpleNamespace

import numpy as np
from scipy.optimize import brentq

from sweep.request.sources.model_loading import load_model


def parameters(model, **changes):
    return SimpleNamespace(**{name: p.default for name, p in load_model(model)[0].params.items()} | changes)


def learning_parasitoid(steps, runs=1, **changes):
    """Adults with the axes (week, species, run), and each run's coexistence time."""
    p, rng = parameters("learning_parasitoid", **changes), np.random.default_rng(5)
    r, c, b, alpha = np.array([[p.r_x, p.r_y], [p.c_x, p.c_y], [p.b_x, p.b_y], [p.alpha_xy, p.alpha_yx]])[..., None]
    hosts, wasps, time = np.zeros((4, 2, runs)), np.zeros((2, runs)), np.full(runs, steps)
    history = [np.zeros((3, runs))]
    for week in range(1, steps + 1):
        first, second, third, adults = hosts
        density = adults + alpha * adults[::-1]
        crowding = (c * density) ** b if p.crowding == "scaled" else c * density**b
        lean = np.divide(second - second[::-1], second.sum(0), out=np.zeros_like(second), where=second.sum(0) > 0)
        attack = (p.a_x + p.a_y) / (1 + np.exp(-p.gamma * lean)) if p.preference == "learning" else [[p.a_x], [p.a_y]]
        safe = second * np.exp(-(attack * wasps[1] ** (1 - p.m)))
        grown = np.vstack([p.U * safe + third, wasps[:1]])
        grown = np.where(grown > 0, np.maximum(np.sqrt(grown) + p.noise * rng.normal(size=grown.shape), 0) ** 2, 0)
        grown = grown * (grown >= p.cutoff) + np.c_[[p.x0 * (week < 4), p.y0 * (week < 4), p.p0 * (week in (9, 10))]]
        hosts = np.array([adults * np.exp(r) / (1 + crowding), first, (1 - p.U) * safe, grown[:2]])
        wasps = np.array([(second - safe).sum(0), grown[2]])
        time = np.where((hosts.sum(0) < 1).any(0), np.minimum(time, week), time)
        history.append(grown)
    return np.array(history), time


def contest_competition(steps, **changes):
    p = parameters("contest_competition", **changes)
    q, i = np.linspace(0, 1, p.genotypes), np.arange(p.genotypes)
    mu = brentq(lambda mu: np.average(q, weights=np.exp(-mu * i)) - p.q0, -20, 20)
    x, P, history, k, m = p.H0 * np.exp(-mu * i) / np.exp(-mu * i).sum(), p.P0, [], p.bean_size, p.beans
    for _ in range(steps + 1):
        history.append((x.sum(), P, q @ x / x.sum()))
        C, N = p.fecundity * q @ x, p.fecundity * (1 - q) @ x
        empty = np.exp(-p.h_C * C / m)
        w_C = p.fecundity * m * (1 - empty) / C
        w_N = empty * np.exp(-p.h_N * (1 - np.exp(-p.beta / k)) * N / m + p.beta * (k - 1) / k)
        if k > 1:
            w_N += (1 - empty) * np.exp(-p.h_N * (1 - np.exp(-p.beta / (k - 1))) * N / m + p.beta * (k - 2) / (k - 1))
        after = x * (q * w_C + (1 - q) * p.fecundity * p.h_N * w_N)
        exposed = after if p.timing == "after_competition" else x * (q * w_C + (1 - q) * p.fecundity * p.h_N * empty)
        x, P = after * np.exp(-p.a * P) * (1 - p.removal), p.s_P * (1 - np.exp(-p.a * P)) * exposed.sum()
    return np.array(history)


def coevolution(steps, **changes):
    """N, P, Y, n, p and y, with gradients by the complex step."""
    c = parameters("coevolution", **changes)
    sizes, traits, history = np.array([c.N0, c.P0, 0.0]), np.array([c.n0, c.p0, c.y0]), []

    def born(n, p, y):
        N, P, Y = sizes
        Ng = N / (1 + N * (c.growth - 1) / c.K)
        u_p, u_y = np.exp(-c.s * (n - p) ** 2), np.exp(-c.s * (n - y) ** 2)
        f_p = (1 + c.a_p * P / (c.k_p * (1 + c.a_p * Ng * u_p / (c.eta_p - c.C_p * p)))) ** -c.k_p
        f_y = (1 + c.a_y * Y / (c.k_y * (1 + c.a_y * Ng * u_y / (c.eta_y - c.C_y * y)))) ** -c.k_y
        host = (c.growth - c.C_n * n) * Ng * (1 - u_p + u_p * f_p) * (1 - u_y + u_y * f_y)
        return np.array([host, c.c_p * Ng * u_p * (1 - f_p) * f_y, c.c_y * Ng * u_y * (1 - f_y) * f_p])

    for t in range(1, steps + 2):
        history.append([*sizes, *traits])
        after = born(*traits)
        slopes = [
            born(*(traits + 1e-30j * np.eye(3)[i]))[i].imag / 1e-30 / after[i] if after[i] > 0 else 0 for i in range(3)
        ]
        sizes, traits = after, traits + np.array([c.G_n, c.G_p, c.G_y]) * slopes
        sizes[2] = c.Y0 if t == c.arrival else sizes[2]
    return np.array(history)


def defence_rates(p, hairy, glabrous):
    """Mean recruits and survival, with the axes (morph, ..., patch)."""
    f = hairy / np.maximum(hairy + glabrous, 1)
    D = 1 / (1 + np.exp(-p.alpha * (f - 1 + p.s * p.e / (p.h - p.e)))) if p.h > p.e else np.ones_like(f)
    eaten = p.v / (p.s + 1 - f + f * p.h * D) * np.array([D, np.ones_like(D)])
    seeds = p.R * np.array([np.maximum(1 - eaten[0] - p.c, 0) * hairy, np.maximum(1 - eaten[1], 0) * glabrous])
    return p.d * seeds.mean(-1, keepdims=True) + (1 - p.d) * seeds, 1 - np.clip(p.m_c + p.m_d * eaten, 0, 1)


def defence_polymorphism(steps, runs, **changes):
    """Final totals, with the axes (morph, run)."""
    p, rng = parameters("defence_polymorphism", **changes), np.random.default_rng(5)
    size = rng.poisson(p.patch_size, (runs, p.patches))
    hairy = rng.binomial(size, p.f0)
    plants = np.array([hairy, size - hairy])
    for _ in range(steps):
        recruits, survival = defence_rates(p, *plants)
        plants = rng.binomial(plants + rng.poisson(recruits), survival)
    return plants.sum(-1)


class _Chain:
    """A fixed delay, as a conveyor belt, followed by `shape` exponential substages: the linear chain."""

    def __init__(self, places, tau, shape, rate, dt):
        self.belt, self.chain, self.flow = (
            np.zeros((round(tau / dt), places)),
            np.zeros((int(shape), places)),
            rate * dt,
        )
        self.at = 0

    def advance(self, entering, survival):
        self.belt *= survival
        self.chain *= survival
        passed, self.belt[self.at] = self.belt[self.at].copy(), entering
        self.at = (self.at + 1) % len(self.belt)
        moving = np.vstack([passed, self.flow * self.chain])
        self.chain += moving[:-1] - moving[1:]
        return moving[-1]

    def total(self):
        return self.belt.sum(0) + self.chain.sum(0)


def development_delay(days, per_day, **changes):
    """Daily H4 and P2, by Euler steps on the linear chain. Shapes must be whole, and delays whole steps."""
    p, dt = parameters("development_delay", **changes), 1 / per_day
    H1, H2, P1, H4 = (
        _Chain(1 if s == "H4" else 4, *(getattr(p, f"{part}_{s}") for part in ("tau", "shape", "rate")), dt)
        for s in ("H1", "H2", "P1", "H4")
    )
    H3, P2 = _Chain(4, p.tau_H3, 0, 0, dt), [_Chain(1, span, 0, 0, dt) for span in (p.span_1, p.span_2, p.span_3)]
    beans, live, history = np.zeros(4), np.exp(-0.001 * dt), []
    for day in range(days + 1):
        new_hosts, new_wasps = p.H0 * (day in (0, 12)), p.P0 * (day in (72, 84))
        history.append((H4.total()[0] + new_hosts, sum(stage.total()[0] for stage in P2) + new_wasps))
        if day % 12 == 0:
            beans[dish := day // 12 % 4] = p.B0
            for stage in (H1, H2, H3, P1):
                stage.belt[:, dish] = stage.chain[:, dish] = 0
        for _ in range(per_day):
            hosts, wasps = H4.total()[0], sum(stage.total()[0] for stage in P2)
            eggs = dt * p.fecundity * hosts / (1 + p.c * hosts) ** p.b * beans / (4 * p.B0)
            beans = beans - eggs
            escape = (1 + p.a * wasps / p.k) ** (-p.k * dt)
            emerging = P1.advance(H2.total() * (1 - escape), np.exp(-0.01 * dt)).sum() + new_wasps
            H4.advance(H3.advance(H2.advance(H1.advance(eggs, live), live * escape), live).sum() + new_hosts, live)
            for stage, death in zip(P2, (p.death_1, p.death_2, p.death_3), strict=True):
                emerging = stage.advance(emerging, np.exp(-death * dt))
            new_hosts = new_wasps = 0
    return np.array(history)
