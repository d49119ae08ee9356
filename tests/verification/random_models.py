"""Random models, as Python source that can be printed and run again, each with a random request.

A model's variables are numbers (s), vectors (v), matrices (m) and whole numbers (i). Each is updated by a random
expression of its kind, which reads the old state, and often what the same step has just changed.
"""

import random
import re
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

import sweep

# In a form, <s>, <v>, <m>, <i> and <b> (a truth) stand for expressions, and <V> for a vector that is just a variable.
# <k> is a small whole number, and <c> a constant. A vector has n elements, and a matrix is n by n.
FORMS = {
    "s": [
        *("(<s> + <s>)", "(<s> * <s>)", "(<s> - <c>)", "(<s> / 2)", "(<s> / (1 + <s> ** 2))", "jnp.exp(-abs(<s>))"),
        *("jnp.log(1 + abs(<s>))", "sweep.power(1 + abs(<s>), 0.7)", "jnp.maximum(<s>, <s>)", "(1.0 * <i>)"),
        *("<v>.sum()", "<v>.max()", "<m>.min()", "<m>.mean()", "jnp.tanh(<v>).prod()", "(<v> @ <v>)", "<v>.var()"),
        *("<v>[<i> % n]", "<v>[-1]", "<m>[<i> % n, <k> % n]", "<v>.at[<i> - 2].get(mode='clip')", "jnp.trace(<m>)"),
        *("jnp.where(<b>, <s>, <s>)", "lax.cond(<b>, lambda: <s>, lambda: <s>)"),
        *("(1 + abs(<s>)) ** jnp.tanh(<s>)", "jnp.tanh(<s>) ** (1.0 * (<i> % 4))"),
        "lax.switch(<i> % 3, [lambda: <s>, lambda: <c> + <s>, lambda: <s>])",
        "lax.fori_loop(0, n, lambda k, u: u + <V>[k], <s>)",
        "lax.fori_loop(0, n, lambda k, u: u + <V>[k], <s>)",
        "lax.fori_loop(0, <i> % 5, lambda k, u: u / 2 + <s> * k, <s>)",
        "lax.fori_loop(0, <i> % 5, lambda k, u: u + lax.fori_loop(0, k, lambda j, w: w + <s>, 0.0), 0.0)",
        "lax.fori_loop(0, n, lambda k, u: lax.cond(k % 2 == 0, lambda: u + <V>[k], lambda: u * <c>), <s>)",
        "lax.while_loop(lambda c: c[1] < <i> % 4, lambda c: (c[0] * 0.9 + <s>, c[1] + 1), (<s>, 0))[0]",
    ],
    "v": [
        *("(<v> + <v>)", "(<v> * <s>)", "(<v> + 1)", "(<v> / 2)", "jnp.sin(<v>)", "jnp.exp(-abs(<v>))", "<v>[::-1]"),
        *("jnp.roll(<v>, <k> - 2)", "jnp.roll(<v>, <i>)", "(<m> @ <v> / n)", "(<v> @ <m> / n)", "jnp.cumsum(<v>)"),
        *("<m>.sum(0)", "<m>.max(1)", "<m>[<i> % n]", "<m>[:, <i> % n]", "jnp.diagonal(<m>)", "jnp.sort(<v>)"),
        *("<v>.at[0].set(<s>)", "<v>.at[<i> % n].add(<s>)", "<v>.at[<i> - 2].set(<s>, mode='drop')"),
        *("<v>.at[1:].add(<v>[:-1])", "<v>.at[<i> % n].multiply(<c>)", "<v>.at[<i> % n].max(<s>)"),
        *("<v>.at[jnp.arange(n) // 2].add(<v>)", "<v>.at[(jnp.arange(n) * <i>) % n].add(<v>)"),
        *("<v>[(jnp.arange(n) + <i>) % n]", "jnp.concatenate([<v>[-1:], <v>[:-1]])", "jnp.append(<v>[1:], <s>)"),
        *("(1 + abs(<v>)) ** p.b", "<c> ** jnp.sin(<v>)"),
        *("jnp.pad(<v>, (1, 2), constant_values=<c>)[2:-1]", "jnp.pad(<v>[1:], (1, 0))"),
        "lax.dynamic_update_slice(<v>, <v>[:2], (<i> % (n - 1),))",
        "jnp.pad(lax.dynamic_slice(<v>, (<i> % (n - 1),), (2,)), (0, n - 2))",
        *("jnp.where(<b>, <v>, <v>)", "lax.cond(<b>, lambda: <v>, lambda: <v>)", "jnp.clip(<v>, -1, <c>)"),
        "lax.fori_loop(0, n, lambda k, u: u.at[k].add(<V>[n - 1 - k]), <v>)",
        "lax.fori_loop(1, n, lambda k, u: u.at[k].set(u[k - 1] / 2 + <V>[k]), <v>)",
        "lax.scan(lambda u, x: (u / 2 + x, u * <c> + <s>), <s>, <v>)[1]",
        "lax.scan(lambda u, row: (u / 2 + row * <V>, None), <v>, <m>, reverse=True)[0]",
        "jax.vmap(lambda j: lax.fori_loop(j, n, lambda k, u: u + <V>[k] / n, 0.0))(jnp.arange(n))",
    ],
    "m": [
        *("(<m> + <m>)", "(<m> * <s>)", "(<m> * <v>)", "<m>.T", "(<m> @ <m> / n)", "jnp.outer(<v>, <v>)"),
        *("jnp.roll(<m>, 1, 0)", "jnp.roll(<m>, (-1, <k>), (0, 1))", "jnp.roll(<m>, 1)", "jnp.tanh(<m>)"),
        *("<m>.at[<i> % n].set(<v>)", "<m>.at[:, <i> % n].add(<v>)", "<m>.at[<i> % n, 0].set(<s>)"),
        *("<m>.at[1:, :-1].add(<m>[:-1, 1:])", "jnp.vstack([<v>, <m>[:-1]])", "jnp.pad(<m>, 1)[2:, :-2]"),
        *("jnp.einsum('ij,kj->ik', <m>, <m>) / n", "lax.fori_loop(0, n, lambda k, u: u.at[k].add(<V>), <m>)"),
    ],
    "i": [
        *("(<i> + <k>)", "((<i> * <i>) % 7)", "(<i> // 2)", "abs(<i> - <i>)", "jnp.minimum(<i>, <k>)"),
        "jnp.where(<b>, <i>, <k>)",
        "lax.fori_loop(0, <i> % 4, lambda k, u: u + k, <i>)",
    ],
    "b": ["(<i> % 2 == 0)", "(<i> > <k>)", "(p.a > 0.6)", "(<b> & ~<b>)", "(<b> | <b>)"],
}
# These jump as the floats change. In `rates`, a solution could then slide along the jump, and no solver would finish.
JUMPING = {
    "i": ["jnp.argmax(<v>)", "(<v> > <c>).sum()", "jnp.floor(3 * jnp.tanh(<s>) + 3).astype(int)"],
    "b": ["(<s> > <s>)", "(<v> > <c>).any()", "(<m> < 2).all()"],
}
# The engine has algorithms of its own for these. The matrices that are solved are far from singular.
DOMINANT = "(jnp.tanh(<m>) + (n + 1) * jnp.eye(n)[::-1])"
ALGORITHMS = {
    "s": ["jnp.median(<v>)", f"jnp.linalg.det({DOMINANT} / n)"],
    "v": [
        *("jnp.sort(<v>)", "jnp.sort(<v>, descending=True)", "<v>[jnp.argsort((jnp.arange(n) * <i>) % 3)]"),
        "<v>[jnp.lexsort([jnp.arange(n) % (2 + <i> % 2), (jnp.arange(n) + <i>) // 2 % 2])]",
        *("jnp.convolve(<v>, <v>, 'same') / n", "jnp.correlate(<v>, <v>[:2], 'full')[1:]"),
        f"jnp.linalg.solve({DOMINANT}, <v>)",
        "jax.scipy.linalg.solve_triangular(jnp.tanh(<m>) + n * jnp.eye(n), <v>, trans=1)",
        "jnp.bincount((jnp.arange(n) * <i>) % (n + 1), <v>, length=n)",
    ],
    "m": [
        *("jnp.sort(<m>, 0)", "jnp.sort(<m>, 1)", "jax.scipy.signal.convolve2d(<m>, <m>[:3, :2], 'same') / 6"),
        *(f"jnp.linalg.inv({DOMINANT})", f"jnp.linalg.solve({DOMINANT}, <m>)"),
    ],
}
MANY_PICKS = "rng.choice(9 * n**2, jax.nn.softmax(jnp.tile(jnp.sin(<v>), 9 * n)), (16, *SIZE)).mean(0) / n**2"
SHUFFLED = "(jnp.sin(<v>)[rng.permutation(n, SIZE)] @ jnp.arange(n) / n)"
BORN = "sweep.births(rng.permutation(4 * n) < n, 2 * (rng.permutation(4 * n) < n))"
INHERITED = f"(jnp.tile(jnp.sin(<v>), 4)[{BORN}.parent].mean() + jnp.zeros(SIZE))"
DRAWS = [
    *("rng.normal(SIZE)", "rng.uniform(SIZE)", "rng.normal(SIZE)", "rng.exponential(SIZE)"),
    *("rng.poisson(1 + 20 * jnp.tanh(<s>) ** 2, SIZE) / 9", "rng.binomial(30, jax.nn.sigmoid(<s>), SIZE) / 9"),
]
TYPES = {"s": "float", "v": "float", "m": "float", "i": "int", "b": "bool"}
SIZES = {"s": "()", "v": "(n,)", "m": "(n, n)"}
STARTS = {
    "s": ["<c>", "p.a"],
    "v": ["p.a + jnp.zeros(n)", "jnp.linspace(0, <c>, n)", "p.A[0]"],
    "m": ["p.A", "p.a * jnp.eye(n)"],
    "i": ["<k>", "p.k"],
}
GIVEN = {"s": ["p.a", "p.b", "<c>"], "v": ["p.A[1]"], "m": ["p.A"], "i": ["p.k"], "b": ["(p.k > 1)"]}
LAYOUTS = ["runs last"] * 4 + ["runs first"] * 3 + ["one run at a time", "two runs at a time", "as on a GPU"]
NEWER = 100_000  # the first seed of the models with transitions, delays or located events
WITH_EQUILIBRIA = 200_000  # the first of those that have no delays, and whose equilibria are looked for
WITH_ALGORITHMS = 300_000  # from which those three kinds come again, and also sort, convolve and solve
WITH_NOISE = 600_000  # the first seed of the stochastic differential equations
NOISES = [
    "0.3",
    "0.4 * X",
    "0.5 * jnp.sqrt(abs(X))",
    "0.3 * jnp.tanh(X)",
    "0.2 * jnp.cos(t) * state['s0']",
    "X * X.mean() / 9",
]
SEASONS = ["jnp.sin(t)", "(1.0 * (t % 1 < 0.3))", "jnp.where(abs(t - 0.62) < 0.01, 9.0, 0.0)"]
STATISTICS = [
    "run['s0'].std() * p.b",
    "jnp.cumsum(run['s0'] * run['time'])[::-1]",
    "run['time'][run['s0'].argmax()]",
    "(run['s0'] > p.a).sum()",
    "jnp.sort(run['s0'])[1:] if len(run['time']) > 1 else run['s0']",
    "sum(values.mean() for values in run.values())",
]


class Writer:
    def __init__(self, seed):
        self.random = random.Random(seed)
        self.forms, self.draws = FORMS, DRAWS
        if seed >= WITH_ALGORITHMS:
            self.forms = {kind: forms + 5 * ALGORITHMS.get(kind, []) for kind, forms in FORMS.items()}
            self.draws = [*DRAWS, SHUFFLED, MANY_PICKS, INHERITED, MANY_PICKS]
        kinds = ["s", *self.random.choices("ssvvvmi", k=self.random.randint(1, 3))]
        self.variables = {f"{kind}{number}": kind for number, kind in enumerate(kinds)}

    def chance(self, share):
        return self.random.random() < share

    def names(self):
        return {kind: [f"state['{x}']" for x in self.variables if x[0] == kind] for kind in "svmib"}

    def fill(self, form, names, depth, may_jump=True):
        def expand(match):
            kind = match[1]
            if kind == "c":
                return str(round(self.random.uniform(0.1, 1.5), 2))
            if kind == "k":
                return str(self.random.randint(0, 4))
            if kind == "V" or depth == 0 or self.chance(0.3):
                own = names[kind.lower()]
                return self.fill(self.random.choice(own * 4 + GIVEN[kind.lower()]), names, 0)
            forms = self.forms[kind] + (JUMPING.get(kind, []) * 2 if may_jump else [])
            # A Python number has no methods, and would give a loop's value another type.
            inner = self.fill(self.random.choice(forms), names, depth - 1, may_jump)
            return f"jnp.asarray({inner}, {TYPES[kind]})"

        return re.sub(r"<([svmibVkc])>", expand, form)

    def update(self, kind, names, may_jump=True):
        return self.fill(self.random.choice(self.forms[kind]), names, self.random.choice([0, 0, 1, 1, 2]), may_jump)

    def init(self):
        starts = {x: self.fill(self.random.choice(STARTS[kind]), {}, 0) for x, kind in self.variables.items()}
        return f"def init(p, rng):\n    return {self.as_dict(starts)}"

    def step(self, is_random):
        names, lines = self.names(), []
        names["i"].append("t")
        if is_random:
            for kind in self.random.sample("ssv", self.random.randint(1, 2)):
                draw = self.fill(self.random.choice(self.draws), names, 0).replace("SIZE", SIZES[kind])
                lines.append(f"draw{len(lines)} = {draw}")
                names[kind] += [f"draw{len(lines) - 1}"] * 2
        for x, kind in self.random.sample(list(self.variables.items()), len(self.variables)):
            simple = f"state['{x}']" + self.random.choice(["", " + 1", " // 2" if kind == "i" else " / 2"])
            new = simple if self.chance(0.3) else self.update(kind, names)
            if kind != "i" and self.chance(0.4):
                new = f"state['{x}'] / 2 + jnp.sin({new})"
            lines.append(f"{x} = jnp.asarray({new}, {TYPES[kind]})")
            names[kind] += [x] * self.chance(0.5)
        body = "".join(f"    {line}\n" for line in lines)
        return f"def step(state, p, t, rng):\n{body}    return {self.as_dict({x: x for x in self.variables})}"

    def rates(self, may_omit):
        names, rates = self.names(), {}
        names["s"] += self.random.sample(SEASONS, self.chance(0.4))
        for x, kind in self.variables.items():
            if kind != "i" and not (may_omit and x != "s0" and self.chance(0.5)):
                change = self.update(kind, names, may_jump=False)
                rates[x] = self.random.choice([f"jnp.tanh({change}) - state['{x}'] / 2", f"jnp.sin({change})"])
            if x == "s0" and self.chance(0.3):
                rates[x] = self.fill("state['s0'] * <s> / 4", names, 0)
        return f"def rates(state, p, t):\n    return {self.as_dict(rates)}"

    def delays(self):
        """Some, shorter and longer than a step, and perhaps a history."""
        lengths = self.random.sample(["0.0", "0.07", "0.3 * p.a", "1.0", "0.4 + p.a", "2.3"], self.random.randint(1, 2))
        delays = self.as_dict({f"d{number}": f"lambda p: {length}" for number, length in enumerate(lengths)})
        history = ["history=lambda p, t: {'s0': jnp.cos(3 * t) * p.a}"] * self.chance(0.4)
        return len(lengths), [f"delays={delays}", *history]

    def with_the_past(self, rates, delays):
        def perhaps_earlier(match):
            return f"past['d{self.random.randrange(delays)}']" if self.chance(0.5) else match[0]

        head, body = rates.split("\n")
        return head.replace("t)", "t, past)") + "\n" + re.sub(r"\bstate(?=\[)", perhaps_earlier, body)

    def transitions(self):
        """Whole and fractional changes, to elements and to wholes, by dicts and by functions."""
        names, found = self.names(), {}
        names["s"] += self.random.sample(SEASONS, self.chance(0.3))
        floats = [x for x, kind in self.variables.items() if kind != "i"]
        for number in range(self.random.randint(1, 3)):
            x = self.random.choice(floats)
            kind = x[0]
            mean = {"s": "3", "v": "6 / n", "m": "9 / n**2"}[kind]
            rate = f"{mean} * jnp.sin({self.update(kind, names, may_jump=False)}) ** 2 + jnp.zeros({SIZES[kind]})"
            amount = self.random.choice(["1", "1", "-1", "0.5"])
            changes = [f"{{'s0': 1, '{x}': {amount}}}", f"{{'{x}': {amount}}}"]
            changes.append(f"lambda state, p, i: {{'{x}': jnp.zeros({SIZES[kind]}).at[i].add(jnp.cos(state['s0']))}}")
            if kind != "s":
                changes.append(f"{{'{x}[{'1' if kind == 'v' else '1,0'}]': {amount}, 's0': -1}}")
            count = f", count='count{number}'" * self.chance(0.4)
            found[f"t{number}"] = f"sweep.Transition(lambda state, p, t: {rate}, {self.random.choice(changes)}{count})"
        return f"transitions = {self.as_dict(found)}"

    def as_dict(self, entries):
        return "{" + ", ".join(f"'{name}': {value}" for name, value in entries.items()) + "}"

    def looking(self, form):
        return self.fill(form, self.names(), 1)


@dataclass
class Case:
    source: str
    use: str  # sweep, filter or fit
    keys: dict
    layout: str

    @property
    def model(self):
        names = {"jax": jax, "jnp": jnp, "lax": lax, "np": np, "sweep": sweep}
        exec(compile(self.source, "<random model>", "exec"), names)
        return names["model"]


def _observers(writer, steps):
    one = {"variables": ["s0"]}
    since = {"start": writer.random.randint(0, 2)}
    rising = {"time_to": {"variable": "s0", "above": 1.2}}
    retiring = ["event", rising, "outcome", "measure", "final"]
    others = [
        *("trajectory", {"trajectory": {"stride": 2, **since}}, {"orbit": {"samples": 2}}, {"period": {"longest": 1}}),
        *({"mean": since}, {"sd": since}, {"min": since}, {"max": since}, {"probes": {**one, "periods": [2]}}),
        *({"wavelet": {**one, "periods": [2]}}, "lyapunov", "lyapunov", {"invasion": {"invader": "s0"}}),
    ]
    chosen = writer.random.sample(retiring if writer.chance(0.25) else retiring + others, writer.random.randint(1, 3))
    return list({each if isinstance(each, str) else next(iter(each)): each for each in chosen}.values())


def _with_windows(source, observe, seed):
    """Add a statistic to the model, and one observer with a window, by draws that leave the rest of the case alone."""
    pick = random.Random(-seed - 1).choice
    statistic = pick(STATISTICS)
    source = source.replace(
        "sweep.Model(", f"sweep.Model(\n    statistics={{'statistic': lambda run, p: {statistic}}},"
    )
    window = {"start": pick([0, 1]), "end": pick([2, 3])}
    added = [
        {"statistic": window | {"stride": pick([1, 2])}},
        "statistic",
        {"sum": window | {"discount": pick([1, 0.7])}},
        {pick(["mean", "sd", "min", "max"]): window | {"name": "early"}},
    ]
    return source, [*observe, pick(added)]


def _counts(writer):
    times = sorted(writer.random.sample(range(1, 6), 4))
    return {"t": times, "y": [round(writer.random.uniform(0, 3), 2) for _ in times]}


def _with_prepare(source, seed):
    """The model reads a vector that `prepare` works out, in place of a row of a parameter."""
    table = Writer(-seed - 1).update("v", {kind: [] for kind in "svmib"}).replace("p.b", "0.8")  # b may be a series
    prepare = f"prepare=lambda p: {{'table': jnp.sin(jnp.asarray({table}, float))}},"
    return source.replace("p.A[1]", "p.table").replace("sweep.Model(", f"sweep.Model(\n    {prepare}")


def _noisy_case(seed):
    """A case with `rates`, to which noise is added. The reference follows no season through noise, so it has none."""
    pick = random.Random(seed).choice
    cases = map(random_case, range(100 * (seed - WITH_NOISE) % NEWER, NEWER))
    case = next(x for x in cases if "rates=rates" in x.source and not any(season in x.source for season in SEASONS[1:]))
    names = sorted(set(re.findall(r"'([svm]\d)':", case.source.split("def rates")[1].split("\n")[1])))

    def source():
        amplitudes = {name: pick(NOISES).replace("X", f"state['{name}']") for name in ("s0", pick(names))}
        return "lambda state, p, t: {" + ", ".join(f"'{x}': {amplitudes[x]}" for x in sorted(amplitudes)) + "}"

    own, common = f"diffusion={source()},", f"common_noise={{'weather': {source()}}},"
    case.source = case.source.replace("sweep.Model(", f"sweep.Model(\n    {pick([own, common, own + common])}")
    case.keys["solver"] = {"substeps": pick([1, 3]), "calculus": pick(["ito", "ito", "stratonovich"])}
    return case


def random_case(seed):
    if seed >= WITH_NOISE:
        return _noisy_case(seed)
    family = seed % WITH_ALGORITHMS
    writer = Writer(seed)
    pick = writer.random.choice
    use = pick(["sweep"] * 14 + ["filter", "fit"])
    dynamics = pick([["step"], ["step"], ["step"], ["step"], ["rates"], ["rates", "step"]])
    newer = (
        pick(["transitions", "transitions", "transitions", "delays", "delays", "locate"]) if family >= NEWER else None
    )
    if family >= WITH_EQUILIBRIA:
        use = "sweep"
        newer = pick([None, None, "transitions"])
    if newer:
        dynamics = ["transitions" if newer == "transitions" else "rates"] + ["step"] * writer.chance(0.4)
    if "step" not in dynamics:
        writer.variables = {x: kind for x, kind in writer.variables.items() if kind != "i"}
    size = pick([3, 3, 4, 5, 9, 18]) if family < WITH_EQUILIBRIA else 3
    functions = [f"n = {size}", writer.init()]
    if "rates" in dynamics:
        functions.append(writer.rates(may_omit="step" in dynamics))
    of_delays = []
    if newer == "delays":
        delays, of_delays = writer.delays()
        functions[-1] = writer.with_the_past(functions[-1], delays)
    if newer == "transitions":
        functions.append(writer.transitions())
    if "step" in dynamics:
        functions.append(writer.step(is_random=use == "filter" or writer.chance(0.3)))
    arguments = [
        *(f"{name}={name}" for name in ("init", *dynamics)),
        *of_delays,
        "params={'a': 0.5, 'b': 0.8, 'k': sweep.Param(2, integer=True), 'A': np.cos(np.arange(n * n)).reshape(n, n)}",
        f"events={{'event': lambda state, p, t: {writer.looking('<s> > 1 + t / 9')}}}",
        f"outcomes={{'outcome': {{'x': lambda state, p: {writer.looking('<b>')}, 'y': lambda state, p: p.a > 0.4}}}}",
        f"measures={{'measure': lambda state, p: {writer.looking('<v>')}}}",
    ]
    if writer.chance(0.25):
        arguments.append(f"stop=lambda state, p, t: {writer.looking('(<s> > 1) & (t > <k>)')}")
    if writer.chance(0.1):
        arguments.append("domain=lambda state, p: state['s0'] < 3")
    if writer.chance(0.2) and use != "fit":
        arguments.append(f"outputs=lambda state, p: state | {{'seen': {writer.looking('<v> * <s>')}}}")
    source = "\n\n".join([*functions, "model = sweep.Model(\n    " + ",\n    ".join(arguments) + ",\n)"])
    if seed % 3 == 0:
        source = _with_prepare(source, seed)

    keys = {"params": {"b": {"series": [0.8, 0.1, 1.3], "beyond": "repeat"}} if writer.chance(0.2) else {}}
    if "rates" in dynamics and writer.chance(0.15) and size < 18:  # a Jacobian of hundreds of rows takes many minutes
        keys["solver"] = {"stiff": True}
    if newer == "transitions":
        keys["solver"] = pick(
            [{}, {}, {}, {"method": "leap", "substeps": 3}, {"method": "mean", "locate": pick([0, 1]) == 1}]
        )
    elif newer == "locate" or (newer and writer.chance(0.3)):
        keys["solver"] = keys.get("solver", {}) | {"locate": True}
    table = {"data": _counts(writer), "time": "t", "columns": {"s0": "y"}}
    if use == "fit":
        keys |= table | {"method": pick(["cls", "trajectory"]), "free": {"a": 0.5}, "starts": 2}
        return Case(source, use, keys | {"gaps": "bridge"}, "runs last")
    steps = pick([3, 4]) if dynamics != ["step"] else pick([3, 5, 5, 20])
    keys |= {
        "grid": pick([{}, {"a": [0, 0.3, 0.7, 1]}, {"k": [0, 1, 3, 4]}, {"a": [0.2, 0.9], "k": [1, 4]}]),
        "replicates": 2,
        "precision": pick(["float32", "float64"]),
        "seed": seed,
    }
    if use == "filter":
        keys["observe"] = [{"log_likelihood": table | {"likelihood": "normal", "sd_s0": 2.0, "particles": 8}}]
    else:
        keys |= {"steps": steps, "observe": _observers(writer, steps)}
        if family >= WITH_EQUILIBRIA:
            keys["observe"] = [{"equilibria": {"within": {"s0": [-3, 3]}, "starts": 8}}, *keys["observe"][: seed % 2]]
        if newer == "delays":  # which `lyapunov` and `invasion` refuse
            keys["observe"] = [x for x in keys["observe"] if "lyapunov" not in x and "invasion" not in x] or ["final"]
        if seed % 4 == 1:
            source, keys["observe"] = _with_windows(source, keys["observe"], seed)
    return Case(source, use, keys, pick(LAYOUTS))
