"""Australia's Omicron waves of 2022 (Trauer et al.): three strains, and four candidate models."""

from dataclasses import replace
from typing import Any, Literal

import pandas as pd

import calib
from calib.data import australia as facts
from calib.likelihoods import Beta, Bound, NegativeBinomial
from calib.models.australia.inputs import Inputs, read_inputs, synthetic_inputs
from calib.models.australia.parameters import DESCRIPTIONS, SYNTHETIC_TRUTH, priors
from calib.models.australia.structure import build

_SURVEYS = pd.DataFrame(
    [(survey.target, survey.alpha + survey.beta) for survey in facts.SEROSURVEYS],
    pd.DatetimeIndex([survey.compared_on for survey in facts.SEROSURVEYS]),
    ["estimate", "concentration"],
)
_AS_PUBLISHED = (
    "This reproduces the published analysis, which holds three known errors: seroprevalence "
    "covers only ages 75 and over, the deaths are smoothed twice, and the notification delay "
    "counts 4.6% too many cases. The option corrected=true mends them."
)
_SYNTHETIC = "SYNTHETIC: invented inputs and simulated observations, not Australia's epidemic."


def study(
    variant: Literal["mob", "none", "vacc", "both"] = "mob",
    corrected: bool = False,
    inputs: Literal["real", "synthetic"] = "real",
) -> calib.Study:
    """Australia's three Omicron waves of 2022, with or without mobility and vaccination."""
    if inputs == "real":
        data, seroprevalence = read_inputs(), _SURVEYS.estimate
    else:
        data, seroprevalence = _simulated(synthetic_inputs(), corrected)
    vaccination = variant in ("vacc", "both")
    m = build(data, mobility=variant in ("mob", "both"), vaccination=vaccination)
    notes = [] if corrected else [_AS_PUBLISHED]
    notes += [_SYNTHETIC] if inputs == "synthetic" else []
    targets = _targets(m, data, seroprevalence, corrected)
    beliefs = priors(vaccination)
    sources = dict.fromkeys(beliefs, "Trauer et al., as in their program")
    synthetic = inputs == "synthetic"
    truth = {
        name: SYNTHETIC_TRUTH[name] for name in beliefs if synthetic and name in SYNTHETIC_TRUTH
    }
    return calib.Study(
        m,
        beliefs,
        targets,
        notes=notes,
        synthetic=synthetic,
        sources=sources,
        defaults=truth,
        headlines=["seropos_15plus", "peak of incidence", "start_cdr", "ba2_escape", "ba5_escape"],
    )


def _targets(m: calib.Model, data: Inputs, seroprevalence: pd.Series, corrected: bool) -> list[Any]:
    """Each series is averaged over its dates, so it weighs as much as one observation."""

    def dispersion(name: str) -> calib.Quantity:
        return m.parameter(f"{name}_dispersion", description=DESCRIPTIONS[f"{name}_dispersion"])

    cases = "notifications_ma_corrected" if corrected else "notifications_ma"
    deaths = data.deaths_corrected if corrected else data.deaths
    infected = "seropos_15plus" if corrected else "seropos_75plus"
    return [
        NegativeBinomial(
            cases, data.cases, dispersion("notifications_ma"), name="cases", reduction="mean"
        ),
        NegativeBinomial(
            "deaths_ma", deaths, dispersion("deaths_ma"), name="deaths", reduction="mean"
        ),
        Beta(
            infected,
            seroprevalence,
            _SURVEYS.concentration,
            centre="data",
            name="seroprevalence",
            reduction="mean",
        ),
        Bound(infected, upper=facts.CEILING, on=facts.CEILING_DATE, name="ceiling"),
    ]


def _simulated(data: Inputs, corrected: bool) -> tuple[Inputs, pd.Series]:
    """Observations drawn from the `mob` model's own likelihood, on the real ones' dates."""
    cases, deaths = (
        pd.Series(0.0, pd.date_range(*p)) for p in (facts.CASES_PERIOD, facts.DEATHS_PERIOD)
    )
    blank = replace(data, cases=cases, deaths=deaths, deaths_corrected=deaths)
    m = build(data, mobility=True, vaccination=False)
    truth = calib.Study(m, SYNTHETIC_TRUTH, _targets(m, blank, _SURVEYS.estimate, corrected))
    drawn = {name: values.to_series() for name, values in truth.predict(seed=2022).items()}
    observed = replace(
        data, cases=drawn["cases"], deaths=drawn["deaths"], deaths_corrected=drawn["deaths"]
    )
    return observed, drawn["seroprevalence"]
