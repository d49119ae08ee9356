"""What is wrong with a finished fit, in words."""

from collections.abc import Collection

import xarray as xr

from sweep.store.variables import stored_request


def result_warnings(ds: xr.Dataset, noise_only: Collection[str] = ()) -> list[str]:
    """Warnings about a fit's convergence, its identifiability and the counts that it left out.

    `noise_only` names the parameters that only scale a draw, in a fit that replaces draws by their means.
    """

    def labels_where(mask: xr.DataArray) -> str:
        return ", ".join(map(str, mask[mask.dims[0]].values[mask.values][:12]))

    messages = []
    if not ds["converged"] and "r_hat" in ds:
        diverged = f", {int(ds['divergences'])} divergences" if "divergences" in ds else ""
        messages.append(
            f"The chains did not converge (R-hat up to {float(ds['r_hat'].max()):.3f}, effective size down to "
            f"{float(ds['ess'].min()):.0f}{diverged}): draw more, narrow the bounds, or give priors."
        )
    elif not ds["converged"] and "widening" not in ds:  # ABC gives its own reasons
        messages.append("The fit did not converge: try other starting values, or more starts.")
    if names := labels_where(ds["at_bound"]):
        messages.append(f"On a bound: {names}.")
    is_noise = ds.get("name", ds["parameter"]).isin(list(noise_only))
    if names := labels_where(is_noise):
        messages.append(
            f"Not estimated: {names}. That only scales a draw, and this method replaces each draw by its mean. Use "
            'method="mle" with prediction="filter", which estimates the model\'s noise.'
        )
    if names := labels_where(~ds["identifiable"] & ~is_noise):
        messages.append(f"Not identifiable from these data: {names}. Fix one of them in params.")
    if "draws" in ds and (lost := int(ds["draws"].isnull().any("parameter").sum())) > 0.01 * ds.sizes["draw"]:
        messages.append(f"{lost} of {ds.sizes['draw']} refits did not converge, and are left out of the intervals.")
    if skipped := int(ds["skipped"].sum()):
        messages.append(
            f"{skipped:,} of {int((ds['used'] + ds['left_out']).sum()):,} values follow a gap, and are left out. With "
            'gaps="bridge" the model steps across each gap, and they are used.'
        )
    if "statistic" in ds.dims:  # its likelihood warns of the series that it leaves out
        return messages
    has_counts = (ds["observed"].notnull().sum("time") > 2).any("variable")
    is_unused = ds["residual"].isnull().all(["time", "variable"])
    is_on_log_scale = stored_request(ds).get("fit", {}).get("transform") == "log"
    has_zeros = (ds["observed"] <= 0).any(["time", "variable"])
    if is_on_log_scale and (names := labels_where(has_counts & is_unused & has_zeros)):
        messages.append(
            f"No step could be used from the series {names}: the log scale leaves out each step to or from a count of "
            '0. Use transform="sqrt", or method="mle" with a likelihood for counts.'
        )
    if names := labels_where(has_counts & is_unused & has_zeros & (not is_on_log_scale)):
        messages.append(
            f"No step could be used from the series {names}: each follows a gap, or a count of 0 from which the model "
            'cannot rise. Give gaps="bridge", or leave them out with `where`.'
        )
    if names := labels_where(has_counts & is_unused & ~has_zeros):
        messages.append(
            f"No step could be used from the series {names}: fit those on their own, at their own time step."
        )
    return messages
