"""Random communities, each of which can be written in any units.

A focal species has juveniles (J) and adults (A), and competes with one or two residents (N0, N1). Competition within
species is the stronger, so no run is chaotic, and each result is well conditioned.
"""

import random
from dataclasses import dataclass, field

import jax.numpy as jnp

import sweep

DYNAMICS = ("map", "noisy map", "rates", "rates and step", "delays", "mean", "exact", "leap")
RANDOM = ("noisy map", "exact", "leap")
WITH_NOISE = ("ito", "stratonovich")  # stochastic differential equations, which have seeds of their own
FLOWS = ("rates", "rates and step", "delays", "mean")
INDIVIDUALS = 32  # at a density of 1, under transitions


@dataclass(frozen=True)
class Form:
    """A way to write a community down. None may change an answer."""

    units: dict = field(default_factory=dict)  # what each variable and parameter is multiplied by
    time: float = 1.0  # and each length of time
    split: int = 1  # steps in place of each one
    is_reordered: bool = False
    box: float = 1.0  # how much wider the search for equilibria is
    has_inert_variable: bool = False
    has_idle_step: bool = False

    def name(self, variable):
        """JAX sorts a state by its names, so another order needs other names."""
        if not self.is_reordered:
            return variable
        return {"A": "z_A", "J": "y_J", "N0": "x_N0"}.get(variable, variable)

    def unit(self, name):
        return self.units.get(name, 1.0)


@dataclass(frozen=True)
class Community:
    dynamics: str
    residents: tuple
    coefficients: dict
    start: dict  # densities
    speed: float  # of the first resident's dynamics, as against the others'
    winter: float  # extra deaths in half of each step, which the other half makes up for

    @classmethod
    def draw(cls, rng: random.Random, dynamics, awkward):
        residents = ("N0", "N1")[: rng.randint(1, 2)]
        ranges = {
            "birth": (1.5, 2.5),
            "maturing": (0.6, 1),
            "death": (0.2, 0.4),
            "growth": (0.6, 1),
            "overlap": (0.1, 0.3),
        }
        coefficients = {name: round(rng.uniform(*limits), 2) for name, limits in ranges.items()}
        start = {name: rng.randint(8, 24) / INDIVIDUALS for name in ("J", "A", *residents)}
        if awkward == "rare":
            start |= {"J": 1e-12, "A": 0.0}
        if awkward == "at rest":
            start |= {"J": 0.0, "A": 0.0} | dict.fromkeys(residents, 1.0)
        speed = {"stiff": 1e4, "slow": 1e-3}.get(awkward, 1.0)
        return cls(dynamics, residents, coefficients, start, speed, winter=60.0 if awkward == "winter" else 0.0)

    @property
    def variables(self):
        return ("J", "A", *self.residents)

    def _processes(self, x, p, time, parents):
        """For each process its rate and its changes, in the community's own units."""
        c = self.coefficients
        crowding = x["A"] + c["overlap"] * sum(x[name] for name in self.residents)
        season = jnp.where(time % 1 < 0.5, self.winter, -self.winter) if self.winter else 0
        processes = {
            "birth": (c["birth"] * p["weather"] * parents, {"J": 1}),
            "maturing": (c["maturing"] * x["J"], {"J": -1, "A": 1}),
            "juvenile_death": ((c["death"] + season) * x["J"], {"J": -1}),
            "adult_death": ((c["death"] + season + p["harvest"] + crowding) * x["A"], {"A": -1}),
        }
        for name, speed in zip(self.residents, (self.speed, 1), strict=False):
            turnover = speed * c["growth"] * x[name]
            processes[f"birth_{name}"] = (turnover, {name: 1})
            processes[f"death_{name}"] = (turnover * (x[name] + c["overlap"] * x["A"]) / p["K"], {name: -1})
        return processes

    def _net_rates(self, x, p, time, parents):
        processes = self._processes(x, p, time, parents).values()
        return {name: sum(rate * changes[name] for rate, changes in processes if name in changes) for name in x}

    def _next_year(self, x, p, luck):
        c = self.coefficients
        crowding = x["A"] + c["overlap"] * sum(x[name] for name in self.residents)
        after = {
            "J": c["birth"] * p["weather"] * luck * x["A"] + 0.3 * x["J"],
            "A": (0.5 * x["A"] + 0.6 * c["maturing"] * x["J"]) / (1 + crowding + p["harvest"]),
        }
        for name, speed in zip(self.residents, (self.speed, 1), strict=False):
            after[name] = x[name] * jnp.exp(speed * c["growth"] * (1 - (x[name] + c["overlap"] * x["A"]) / p["K"]))
        return after

    def model(self, form: Form):
        def read(state):
            return {name: state[form.name(name)] / form.unit(name) for name in self.variables}

        def write(densities, per=1.0):
            return {form.name(name): value * (form.unit(name) / per) for name, value in densities.items()}

        def parameters(p):
            return {name: getattr(p, name) / form.unit(name) for name in ("harvest", "K", "weather")}

        inert = {"inert": 7e5} if form.has_inert_variable else {}

        def rates(state, p, t, past=None):
            x = read(state)
            parents = read(past["laid"])["A"] if past else x["A"]
            net = self._net_rates(x, parameters(p), t / form.time, parents)
            return write(net, per=form.time) | dict.fromkeys(inert, 0.0)

        def demographic(state, p, t):
            return write({"N0": 0.1 * jnp.sqrt(read(state)["N0"])}, per=form.time**0.5)

        def weather(state, p, t):
            return write({name: 0.2 * read(state)[name] for name in ("J", "A")}, per=form.time**0.5)

        def next_year(state, p, t, rng):
            luck = jnp.exp(0.2 * rng.normal()) if self.dynamics == "noisy map" else 1
            return state | write(self._next_year(read(state), parameters(p), luck))

        def cull(state, p, t, rng):
            return state | {form.name("A"): 0.9 * state[form.name("A")]}

        def transition(process, changes):
            def rate(state, p, t):
                x = read(state)
                return self._processes(x, parameters(p), t / form.time, x["A"])[process][0] * (INDIVIDUALS / form.time)

            return sweep.Transition(rate, write(changes, per=INDIVIDUALS))

        idle = {"step": lambda state, p, t, rng: state} if form.has_idle_step else {}
        if "map" in self.dynamics:
            dynamics = {"step": next_year}
        elif self.dynamics == "rates and step":
            dynamics = {"rates": rates, "step": cull}
        elif self.dynamics == "rates":
            dynamics = {"rates": lambda state, p, t: rates(state, p, t), **idle}
        elif self.dynamics in WITH_NOISE:
            dynamics = {"rates": rates, "diffusion": demographic, "common_noise": {"weather": weather}, **idle}
            dynamics["solver"] = {"calculus": self.dynamics, "substeps": 32}
        elif self.dynamics == "delays":
            delay = 2 if self.winter else 1.3  # or summer's births would come in winter, and be multiplied by e^30
            dynamics = {"rates": rates, "delays": {"laid": lambda p: delay * form.time}, **idle}
        else:
            processes = self._processes(self.start, {"harvest": 0, "K": 1, "weather": 1}, 0, 0)
            order = reversed(processes) if form.is_reordered and self.dynamics == "mean" else processes
            transitions = {name: transition(name, processes[name][1]) for name in order}
            dynamics = {"transitions": transitions, "solver": {"method": self.dynamics}, **idle}
        return sweep.Model(
            init=lambda p, rng: write(self.start) | inert,
            params={"harvest": 0.0, "K": form.unit("K"), "weather": form.unit("weather")},
            events={"common": lambda state, p, t: read(state)["A"] > 0.4},
            outcomes={"winner": {"focal": lambda state, p: read(state)["J"] > 1, "resident": lambda state, p: True}},
            measures={"share": lambda state, p: read(state)["A"] / (read(state)["A"] + read(state)["J"] + 0.1)},
            statistics={
                "cv": lambda run: read(run)["A"].std() / (read(run)["A"].mean() + 0.1),
                "trend": lambda run: jnp.polyfit(run["time"] / form.time, read(run)["J"], 1)[0],
            },
            dt=form.time / form.split,
            **dynamics,
        )
