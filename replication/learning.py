"""Ishii & Shimada (2012)."""

import sweep


def first_coexistence() -> dict[str, list[float]]:
    """The least gamma, in steps of 0.02, at which the hosts coexist from the usual start, on each bean."""
    tables = sweep.run(experiment="outcome_map", dry_run=True)
    names = [name for name, coord in tables.coords.items() if coord.dims == ("bean",) and name not in ("bean", "gamma")]
    beans = {str(bean): {name: tables[name].sel(bean=bean).item() for name in names} for bean in tables["bean"].values}
    grid = {"crowding": ["scaled", "printed"], "bean": {"cases": beans}, "gamma": {"linspace": [0, 1.5, 76]}}
    ds = sweep.run("learning_parasitoid", grid=grid, observe=["outcome"])
    first = (sweep.labels(ds["outcome"]) == "coexistence").idxmax("gamma")
    return {form: first.sel(crowding=form).values.tolist() for form in grid["crowding"]}
