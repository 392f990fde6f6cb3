"""Omicron BA.5 in New Zealand (Lustig et al. 2022): 16 ages by 14 levels of immunity."""

from typing import Literal

import pandas as pd
import pymc as pm

import calib
from calib.data import nz_ba5 as facts
from calib.likelihoods import LogError
from calib.models.nz_ba5.immunity import immunity_curves
from calib.models.nz_ba5.inputs import later_data, read_inputs, smoothed, surveillance
from calib.models.nz_ba5.parameters import SYNTHETIC_TRUTH, priors
from calib.models.nz_ba5.structure import build
from calib.models.nz_ba5.synthetic import synthetic_inputs, synthetic_surveillance

__all__ = ["immunity_curves", "later_data", "study"]

# Each target's first and last date, and what is added before taking logarithms.
_TARGETS = {
    "cases": ("2022-03-01", "2022-07-07", 10),
    "share_over_60": ("2022-03-01", "2022-07-07", 5e-5),
    "admissions": ("2022-02-01", "2022-05-28", 0.1),
    "deaths": ("2022-02-01", "2022-06-27", 0.01),
    "infections_per_capita": ("2022-02-01", "2022-05-28", 5e-6),
}
_AS_PUBLISHED = (
    "The targets are the published distance for approximate Bayesian computation, not a "
    "likelihood, and the four dates and durations are rounded to whole days."
)
_AS_LIKELIHOOD = (
    "The data are smoothed and the model's errors persist, so each fortnight of a series counts as "
    "one observation. With the real data, errors in admissions and in the share over 60 last "
    "longer than that, so the intervals are still somewhat too narrow."
)
_DAYS_AN_OBSERVATION = 14
_SYNTHETIC = "SYNTHETIC: invented vaccination and simulated observations, not New Zealand's."


def study(
    variant: Literal["baseline", "low_escape", "high_escape"] = "baseline",
    horizon: int = facts.FITTED_DAYS,
    inputs: Literal["real", "synthetic"] = "real",
    fitted_scales: bool = False,
) -> calib.Study:
    """New Zealand's Omicron waves of 2022, with waning immunity and the escape of BA.5.

    Parameters
    ----------
    variant
        Fixes ``r_VOC``, the escape of BA.5, and nothing else.
    horizon
        Days from 5 March 2021 to the last date. The authors fit with 489 and project with 720.
    fitted_scales
        Treat the targets as a likelihood with a fitted scale each, and dates as continuous. NUTS
        and DEMetropolisZ always fit this form.
    """
    if not isinstance(horizon, int) or horizon < facts.FITTED_DAYS:
        raise calib.ModelError(
            f"The horizon is {horizon!r}. Give whole days from 5 March 2021: at least "
            f"{facts.FITTED_DAYS}, which is where the targets end."
        )
    synthetic = inputs == "synthetic"
    m = build(
        synthetic_inputs() if synthetic else read_inputs(), horizon, whole_days=not fitted_scales
    )
    observed = smoothed(synthetic_surveillance() if synthetic else surveillance("07-Jul-2022"))
    beliefs = priors() | {"r_VOC": facts.ESCAPE[variant]}
    if fitted_scales:
        beliefs |= {f"{name}_scale": pm.LogNormal.dist(-1.2, 1) for name in _TARGETS}
    targets = [_target(m, observed[name], fitted_scales) for name in _TARGETS]
    notes = [_AS_LIKELIHOOD if fitted_scales else _AS_PUBLISHED] + [_SYNTHETIC] * synthetic

    def with_likelihood() -> calib.Study:
        other = study(variant, horizon, inputs, fitted_scales=True)
        other.options = {"fitted_scales": True}
        return other

    return calib.Study(
        m,
        beliefs,
        targets,
        notes=notes,
        synthetic=synthetic,
        sources=dict.fromkeys([*priors(), "r_VOC"], "Lustig et al. 2022, as in their program"),
        defaults=SYNTHETIC_TRUTH if synthetic else None,
        sampler="nuts" if fitted_scales else "abc",
        # The variant has no effect before June, so one fit serves all three.
        scenarios={
            name: f"r_VOC = {r} from 2022-06-01"
            for name, r in facts.ESCAPE.items()
            if name != "baseline"
        },
        with_likelihood=None if fitted_scales else with_likelihood,
    )


def _target(m: calib.Model, observed: pd.Series, fitted_scale: bool) -> LogError:
    name = str(observed.name)
    first, last, offset = _TARGETS[name]
    data = observed.loc[pd.date_range(first, last)].dropna()
    if not fitted_scale:
        return LogError(name, data, offset=offset, period="day", reduction="mean")
    scale = m.parameter(f"{name}_scale", description=f"SD of the log errors in {name}")
    weight = (data.index[1] - data.index[0]).days / _DAYS_AN_OBSERVATION
    return LogError(name, data, scale, offset=offset, period="day", weight=weight)
