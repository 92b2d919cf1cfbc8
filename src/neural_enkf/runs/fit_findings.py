"""What a smoother has concluded about the parameters, as the variables that states.nc holds of it."""

import numpy as np
import xarray as xr

from neural_enkf.methods.smoothers.protocol import Conclusion
from neural_enkf.runs.members import Members
from neural_enkf.runs.steps import Plan

FITTED = "fitted_parameter"


def fit_findings(plan: Plan, members: Members, conclusion: Conclusion) -> xr.Dataset:
    """Return the systematic part of each estimated parameter's spread, and the fits to parts of the record.

    Args:
        plan: It has the prior.
        members: Those of the smoother's last pass.
        conclusion: What the smoother returned.
    """
    findings = xr.Dataset(attrs={} if conclusion.is_settled else {"unsettled_fit": 1})
    if not plan.estimated:
        return findings
    columns = [plan.prior.names.index(name) for name in plan.estimated]
    systematic = conclusion.systematic_shares * members.parameters.std(axis=0, ddof=1)
    findings["systematic"] = xr.DataArray(systematic[columns], {FITTED: plan.estimated})
    if not conclusion.parts:
        return findings

    means, spreads = np.stack(list(conclusion.parts.values()), axis=1)
    values = plan.prior.values
    labels = {"part": list(conclusion.parts), FITTED: plan.estimated}
    findings["part_estimate"] = xr.DataArray(values(means)[:, columns], labels)
    half_ranges = (values(means + spreads) - values(means - spreads)) / 2
    findings["part_spread"] = xr.DataArray(half_ranges[:, columns], labels)
    return findings
