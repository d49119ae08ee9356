"""The five models in Numba: fastmath, and `prange` over runs or, if they draw, a Generator for each thread."""

import math

import numpy as np
from numba import njit, prange
from scipy import special, stats

from .threads import with_generators

fast = njit(fastmath=True, error_model="numpy")
parallel = njit(fastmath=True, error_model="numpy", parallel=True)
f32 = np.float32


@fast
def _counted(rng, n, noise, cutoff):
    if n <= 0:
        return 0.0
    n = max(math.sqrt(n) + noise * rng.standard_normal(), 0.0) ** 2
    return n if n >= cutoff else 0.0


@with_generators
def coexistence(rng, cells, replicates):
    """Return the coexistence times of `learning_parasitoid`, in float64, stopping each run at extinction."""
    times = np.full((len(cells), replicates), 500)
    for cell in range(len(cells)):
        r_x, r_y, c_x, c_y, b_x, b_y, alpha_xy, alpha_yx, a_x, a_y, m, U, gamma, noise, cutoff = cells[cell]
        R_x, R_y = math.exp(r_x), math.exp(r_y)
        for run in range(replicates):
            x1 = x2 = x3 = xa = y1 = y2 = y3 = ya = pl = pa = 0.0
            for t in range(1, 501):
                x, y = x2, y2
                if pa > 0 and x2 + y2 > 0:
                    z = 1 / (1 + math.exp(-gamma * (x2 - y2) / (x2 + y2)))
                    pressure = (a_x + a_y) * pa ** (1 - m)
                    x, y = x2 * math.exp(-pressure * z), y2 * math.exp(-pressure * (1 - z))
                pa, pl = _counted(rng, pl, noise, cutoff) + 12 * (t == 9 or t == 10), x2 - x + y2 - y
                x2, y2 = x1, y1
                x1 = xa * R_x / (1 + (c_x * (xa + alpha_xy * ya)) ** b_x)
                y1 = ya * R_y / (1 + (c_y * (ya + alpha_yx * xa)) ** b_y)
                xa = _counted(rng, U * x + x3, noise, cutoff) + 10 * (t <= 3)
                ya = _counted(rng, U * y + y3, noise, cutoff) + 10 * (t <= 3)
                x3, y3 = (1 - U) * x, (1 - U) * y
                if x1 + x2 + x3 + xa < 1 or y1 + y2 + y3 + ya < 1:
                    times[cell, run] = t
                    break
    return times


@parallel
def contest(q0s, attacks, steps, since):
    """Return the SD of H in `contest_competition` from step `since` on, in float32."""
    out = np.empty((len(q0s), len(attacks)), f32)
    q, crowding = (np.arange(11) / 10).astype(f32), f32(math.expm1(-0.234) / 90)
    for i in prange(len(q0s)):
        low, high, shares = -40.0, 40.0, np.empty(11)
        for _ in range(60):
            shares = np.exp(-(low + high) / 2 * np.arange(11))
            shares /= shares.sum()
            low, high = ((low + high) / 2, high) if (shares * q).sum() > q0s[i] else (low, (low + high) / 2)
        x = np.empty(11, f32)
        for j in range(len(attacks)):
            x[:] = 60 * shares
            a, P, mean, squares = f32(attacks[j]), f32(10), f32(0), f32(0)
            for t in range(steps + 1):
                C, H = f32(0), f32(0)
                for g in range(11):
                    C += q[g] * x[g]
                    H += x[g]
                if t >= since:
                    gap = H - mean
                    mean += gap / f32(t - since + 1)
                    squares += gap * (H - mean)
                larvae = f32(0.86 * 17.6 / 90) * C
                taken, hit = -math.expm1(-larvae), -math.expm1(-a * P)
                w_C = f32(17.6 * 0.86) * (taken / larvae if larvae > 0 else f32(1))
                w_N = f32(17.6) * math.exp(crowding * f32(17.6) * (H - C) - larvae)
                for g in range(11):
                    x[g] *= (q[g] * w_C + (f32(1) - q[g]) * w_N) * (f32(1) - hit)
                    x[g] = x[g] if x[g] > f32(1e-30) else f32(0)  # denormal numbers are slow
                P = f32(0.9) * hit * (C * w_C + (H - C) * w_N)
            out[i, j] = math.sqrt(squares / (steps - since))
    return out


@fast
def _encounter(hosts, n, trait, density, eta):
    """Return the exposure u, the fraction attacked, the derivative of each in n, and a term for the trait's cost.

    The derivatives in the parasitoid's trait are minus those in n, apart from that cost.
    """
    u = math.exp(-((n - trait) ** 2))
    du = -2 * (n - trait) * u
    if density <= 0:
        return u, 0.0, du, 0.0, 0.0
    load = 0.25 * hosts / (eta - trait)
    search = 0.25 * density / 0.5 / (1 + load * u)
    hit = -math.expm1(-0.5 * math.log1p(search))
    by_saturation = -0.5 * (1 - hit) / (1 + search) * search / (1 + load * u)
    return u, hit, du, by_saturation * load * du, by_saturation * load * u / (eta - trait)


@parallel
def coevolution(G_ys, G_ns, steps):
    """Return the final host density of `coevolution`: in float64, with three species and gradients derived by hand."""
    out = np.empty(len(G_ys) * len(G_ns))
    for run in prange(len(out)):
        G_y, G_n = G_ys[run // len(G_ns)], G_ns[run % len(G_ns)]
        N, P, Y, n, y = 700.0, 10.0, 0.0, 1.0, 0.9
        for t in range(1, steps + 1):
            hosts = N / (1 + N * 19 / 700)
            u_p, hit_p, du_p, dhit_p, _ = _encounter(hosts, n, 0.9, P, 50.0)
            u_y, hit_y, du_y, dhit_y, cost_y = _encounter(hosts, n, y, Y, 25.0)
            N = (20 - n) * hosts * (1 - u_p * hit_p) * (1 - u_y * hit_y)
            P, Y = 0.92 * hosts * u_p * hit_p * (1 - hit_y), 0.92 * hosts * u_y * hit_y * (1 - hit_p)
            P, Y = P if P > 1e-290 else 0.0, Y if Y > 1e-290 else 0.0
            if Y > 0:
                y += G_y * ((cost_y - dhit_y) / hit_y - du_y / u_y)
            n -= G_n * (
                1 / (20 - n)
                + (du_p * hit_p + u_p * dhit_p) / (1 - u_p * hit_p)
                + (du_y * hit_y + u_y * dhit_y) / (1 - u_y * hit_y)
            )
            Y = 10.0 if t == 500 else Y
        out[run] = N
    return out.reshape(len(G_ys), len(G_ns))


@with_generators
def _defence(rng, runs):
    out = np.empty(len(runs))
    for run, (choice, f0) in enumerate(runs):
        plants, young, after = np.empty((2, 1000), np.int64), np.empty((2, 1000), f32), np.zeros(2)
        for i in range(1000):
            hairy, glabrous = rng.poisson(10.03 * f0), rng.poisson(10.03 * (1 - f0))
            f = f32(hairy / max(hairy + glabrous, 1))
            D = f32(1) / (f32(1) + math.exp(f32(-2.52) * (f - f32(0.113496)))) if choice else f32(1)
            damage = f32(2.57) / (f32(2.88) - f + f * D * f32(1.81 if choice else 1))
            plants[0, i], young[0, i] = hairy, 12.87 * max(0.78 - damage * D, 0) * hairy
            plants[1, i], young[1, i] = glabrous, 12.87 * max(1 - damage, 0) * glabrous
        for morph in range(2):
            pool = 0.1 * young[morph].mean()
            for i in range(1000):
                after[morph] += rng.binomial(plants[morph, i] + rng.poisson(pool + 0.9 * young[morph, i]), 0.25)
        out[run] = after[0] / after.sum()
    return out


def defence(f0s, replicates):
    """Return the frequency of hairy plants after a year, with and without diet choice. Numba draws in float64."""
    cells = [(choice, f0) for choice in (1.0, 0.0) for f0 in f0s]
    return _defence(np.repeat(cells, replicates, axis=0)).reshape(len(cells), replicates)


@fast
def _held(booked, table, today, slot, kept):
    total = booked[slot] * kept
    for i in range(slot + 1):
        total += today[i] * table[slot - i]
    return total


@fast
def _next_day(booked, table, today, kept):
    a, b, c, d = today[0], today[1], today[2], today[3]
    for k in range(len(booked) - 4):
        booked[k] = kept * booked[k + 4] + a * table[k + 4] + b * table[k + 3] + c * table[k + 2] + d * table[k + 1]
    today[:] = 0


@parallel
def _delay(H1, H2, H3, P1, H4, P2, rates, days):
    out = np.zeros((len(rates), days // 12 + 1), f32)
    host, wasp, one = f32(math.exp(-0.001 / 8)), f32(math.exp(-0.01 / 8)), f32(1)
    for run in prange(len(rates)):
        fecundity, c, b, k, a, B0 = rates[run]
        tables = (H1[run], H2[run], H3[run], P1[run])
        young, today, count = np.zeros((4, 4, 196), f32), np.zeros((4, 4, 4), f32), np.zeros((4, 4), f32)
        old, emerged, beans = np.zeros((2, 100), f32), np.zeros((2, 4), f32), np.zeros(4, f32)
        hosts, wasps = f32(0), f32(0)
        for day in range(days + 1):
            kept = one
            for slot in range(4 if day else 0):
                for dish in range(4):
                    emerged[1, slot] += _held(young[3, dish], tables[3], today[3, dish], slot, one)
                before, wasps = wasps, _held(old[1], P2[run], emerged[1], slot, one)
                share = -math.expm1(-k * math.log1p(a * (before + wasps) / f32(2) / k) / f32(8))
                kept *= one - share
                for dish in range(4):
                    grown = _held(young[0, dish], tables[0], today[0, dish], slot, one)
                    hit = count[1, dish] * share
                    for i in range(slot):
                        today[1, dish, i] *= one - share
                    today[1, dish, slot] = grown
                    pupae = _held(young[1, dish], tables[1], today[1, dish], slot, kept)
                    left = max(((count[1, dish] - hit) * host + grown - pupae) * host, f32(0))
                    count[1, dish], hit = left * (one - share), hit + left * share
                    for i in range(slot + 1):
                        today[1, dish, i] *= one - share
                    today[3, dish, slot], today[2, dish, slot] = hit, pupae
                    gone = _held(young[3, dish], tables[3], today[3, dish], slot, one)
                    adults = _held(young[2, dish], tables[2], today[2, dish], slot, one)
                    count[3, dish] = (count[3, dish] * wasp + hit - gone) * wasp
                    count[2, dish] = (count[2, dish] * host + pupae - adults) * host
                    count[0, dish] = count[0, dish] * host - grown
                    emerged[0, slot] += adults
                kept *= one - share
                before, hosts = hosts, _held(old[0], H4[run], emerged[0], slot, one)
                laying = (before + hosts) / f32(2)
                taken = -math.expm1(-fecundity * laying / (one + c * laying) ** b / (f32(16) * B0))
                for dish in range(4):
                    today[0, dish, slot] = beans[dish] * taken
                    count[0, dish] = (count[0, dish] + beans[dish] * taken) * host
                    beans[dish] *= one - taken
            for stage in range(4):
                for dish in range(4):
                    _next_day(
                        young[stage, dish, : len(tables[stage])],
                        tables[stage],
                        today[stage, dish],
                        kept if stage == 1 else one,
                    )
            _next_day(old[0], H4[run], emerged[0], one)
            _next_day(old[1], P2[run], emerged[1], one)
            if count[:3].sum() + hosts < 0.5:
                young[:3], count[:3], old[0], hosts = 0, 0, 0, f32(0)
            if count[3].sum() + wasps < 0.5:
                young[3], count[3], old[1], wasps = 0, 0, 0, f32(0)
            if day == 0 or day == 12:
                old[0, :-1] += f32(5) * (H4[run, :-1] + H4[run, 1:])
                hosts += f32(10)
            if day == 72 or day == 84:
                old[1, :-1] += f32(2.5) * (P2[run, :-1] + P2[run, 1:])
                wasps += f32(5)
            if day % 12 == 0:
                dish = day // 12 % 4
                young[:, dish], count[:, dish], beans[dish], out[run, day // 12] = 0, 0, B0, hosts
    return out


def delay(p, days=720):
    """Return the hosts of `development_delay` at each census. `p` maps the parameters' names to arrays.

    The cohort schedules are in float32, from tables that SciPy makes.
    """
    column = {name: values[:, None] for name, values in p.items()}

    def stay(stage, slots):
        edges = np.arange(slots + 1) / 4 - column[f"tau_{stage}"]
        share = np.clip(-edges[:, :-1] * 4, 0, 1)
        if stage == "H3":
            return share
        shape, rate = column[f"shape_{stage}"], column[f"rate_{stage}"]
        x = np.maximum(edges * rate, 0)
        return share - 4 * np.diff(((shape - x) * special.gammaincc(shape, x) + x * stats.gamma.pdf(x, shape)) / rate)

    def packed(table, death):
        table = table * np.exp(-death * np.arange(table.shape[1]) / 4)
        return np.pad(np.where(table > 1e-15, table, 0), ((0, 0), (0, 4))).astype(f32)

    stages = (("H1", 192, 0.001), ("H2", 192, 0.001), ("H3", 48, 0.001), ("P1", 192, 0.01))
    juveniles = [packed(-np.diff(stay(stage, slots), prepend=1), death) for stage, slots, death in stages]
    edges, alive, wasps = np.arange(97) / 4, 1.0, 0.0
    for i in "123":
        span, death = column[f"span_{i}"], column[f"death_{i}"]
        wasps = wasps - 4 * alive * np.diff(np.exp(-death * np.clip(edges, 0, span))) / death
        edges, alive = edges - span, alive * np.exp(-death * span)
    rates = np.column_stack([p[name] for name in ("fecundity", "c", "b", "k", "a", "B0")]).astype(f32)
    return _delay(*juveniles, packed(stay("H4", 96) * math.exp(-0.001 / 8), 0.001), packed(wasps, 0), rates, days)


@parallel
def ricker(r, replicates, steps):
    out = np.empty((replicates, steps + 1), f32)
    for run in prange(replicates):
        N = out[run, 0] = 50.0
        for t in range(1, steps + 1):
            N = out[run, t] = float(np.random.poisson(N * math.exp(r * (1 - N / 100))))
    return out
