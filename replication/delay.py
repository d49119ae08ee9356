"""Cronin et al. (2016).

Cronin, J. T., Reeve, J. D., Xu, D., Xiao, M. & Stevens, H. N. Variable prey development time suppresses predator-prey
cycles and enhances stability. Ecology Letters 19: 318–327. We have its abstract and its appendix. Its own parameter set
is unpublished, so each behaviour is counted over sampled sets. One set, in the experiment `delay_found_set`, was found
by searching for these very behaviours. It shows that the model can have them all at once, and is no test of the model.
"""

import numpy as np

import sweep
from sweep.request.sources.model_loading import load_model

from . import delay_behaviours as study
from .claims import Claim, result

TABLE_S3_PC1 = np.array([0.591, 0.526, 0.300, -0.148, -0.451, 0.242])


def claims() -> list[Claim]:
    control, sets = result("latin_hypercube"), study.latin_hypercube(912)
    components, two = sweep.match(control), study.period_two(control)
    explained, likeness = 100 * components["explained"].values, abs(components["loadings"].values[0] @ TABLE_S3_PC1)
    damped = study.steadier(study.simulate(study.variable_H2(sets)), control)[two].mean()
    high, normal = (study.simulate(study.treatment(sets, sd)) for sd in (1.45, 0.4))
    steadier, cycles = study.steadier(high, normal)[two].mean(), study.period_two(normal)
    less = float(np.median(1 - (high["H4_log_sd"] / normal["H4_log_sd"]).values[cycles]))
    gone = (study.persists(high) & ~study.period_two(high))[cycles].mean()
    doomed = ~study.persists(normal)
    saved = study.persists(high)[doomed].mean()
    sets.loc[len(sets)] = {name: load_model("development_delay")[0].params[name].default for name in sets}
    lenient, strict = (study.behaviours(sets, reading) for reading in ("all_stages", "adults"))

    found = study.behaviours(*study.found_by_search()).iloc[0]

    def behaviour(name: str) -> Claim:
        default = (
            "yes" if lenient[name].iloc[-1] else "only with `extinction: adults`" if strict[name].iloc[-1] else "no"
        )
        shares = f"{lenient[name][:-1].mean():.1%} of sets ({strict[name][:-1].mean():.1%} with `extinction: adults`)"
        ours = f"the set found by search: {'yes' if found[name] else 'no'}; our default set: {default}; {shares}"
        return Claim(name, "in its one set", ours, bool(found[name]))

    cycling, lost = (
        float((control["H4_log_sd"] > study.CYCLING).mean()),
        float((~control["wasp_extinction_censored"]).mean()),
    )
    return [
        Claim(
            "Abstract: under high variance, abundances vary",
            "18–24% less, in the cages",
            f"the SD of log hosts is a median {less:.0%} less, "
            f"in the {cycles.sum()} sets that cycle under normal variance",
            0.18 <= less <= 0.24,
        ),
        Claim("Abstract: and the cycles", "disappear, in the cages", f"in {gone:.0%} of those sets", gone > 0.5),
        Claim(
            "Abstract: high variance prevents extinction",
            "in its simulations",
            f"in {saved:.0%} of the {doomed.sum()} sets that lose a species under normal variance",
            saved > 0.5,
        ),
        Claim(
            "Period-2 cycles",
            "common",
            f"{cycling:.0%} of 912 sets cycle, {two.mean():.0%} at period 2; wasps die out in {lost:.0%}",
            two.mean() > 0.5,
        ),
        Claim(
            "Table S3: three components",
            "80.3% (36.2, 23.2, 20.9)",
            "{:.1f}% ({:.1f}, {:.1f}, {:.1f})".format(explained.sum(), *explained),
            abs(explained.sum() - 80.3) < 3,
        ),
        Claim(
            "Table S3: the first component's loadings",
            "hosts against wasps' period 2",
            f"a cosine of {likeness:.2f} with the paper's",
            likeness > 0.9,
        ),
        Claim("Fig. S14: a variable H2", "damps the cycle", f"in {damped:.0%} of period-2 sets", damped > 0.5),
        Claim(
            "Figs. S15, S16: high variance", "fluctuates less", f"in {steadier:.0%} of period-2 sets", steadier > 0.5
        ),
        *map(behaviour, lenient),
        Claim("Figs. S8-S12: the match to microcosms", "counts that we lack"),
    ]
