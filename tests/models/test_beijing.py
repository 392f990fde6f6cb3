"""Beijing against an independent implementation, and against the paper."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy.special import digamma

import calib
from calib.data.beijing import CASES, POLLS

PARAMETERS = ["gamma1", "gamma2", "M", "p_report"]
DATED = {f"Rt_{d}": ("rt", d) for d in ("11Nov", "18Nov", "27Nov", "7Dec", "12Dec", "14Dec")}
DATED |= {f"IAR_{d}": ("iar", d) for d in ("14Dec", "21Dec")}
DATED |= {f"infections_{d}": ("infections", d) for d in ("30Nov", "9Dec", "10Dec")}

# The reference is solved to 1e-11. It prints trajectories to 8 digits, and log-likelihoods to 9.
ROUNDING, LOGLIK_ROUNDING = 5e-8, 5e-9
SOLVER_ERROR = 51 * 1e-7  # The default relative error of a step, added up over 51 daily steps.

# Effective draws: the fewest in a converged fit, and the fewest in any of the reference's chains.
OUR_ESS, REFERENCE_ESS = 400, 1000
# Four standard errors of a gap between the two, for a quantity with an SD of 1. Chance exceeds that
# once in 16,000 comparisons, and a fit has 28.
CHANCE = 4 * np.sqrt(1 / OUR_ESS + 1 / REFERENCE_ESS)


@cache
def fitted(sampler="nuts", **settings):
    fit = calib.load("beijing", **settings).fit(sampler, seed=1, cores=1, progress=False)
    assert fit.converged
    draws = {name: fit.idata["posterior"][name].values.ravel() for name in PARAMETERS}
    for name, (output, day) in DATED.items():
        draws[name] = (
            fit.outputs[output].sel(date=pd.to_datetime(f"{day}2022", format="%d%b%Y")).values
        )
    draws["peak_infections"] = fit.outputs.infections.max("date").values
    return draws


def has_median(draws, reference_median):
    """Whether a draw lies below it is a fair coin, with an SD of 1/2 however skewed they are."""
    return abs(np.mean(draws < reference_median) - 0.5) <= CHANCE / 2


def cases_slope(onsets, p_report):
    """The most that the log-likelihood moves per relative error in the onsets."""
    slopes = digamma(onsets + 1) - digamma(onsets - np.array(CASES) + 1) + np.log1p(-p_report)
    return abs(onsets * slopes).sum()


def polls_slope(share):
    """Likewise for the polls, and the share who would say yes by date."""
    return sum(abs(yes - asked * share[day]) / (1 - share[day]) for day, yes, asked in POLLS)


@pytest.mark.parametrize("matrix", ["prem", "mistry"])
def test_trajectories_and_likelihoods_match_the_reference(reference, data_folder, matrix):
    trajectories = pd.read_csv(reference / "beijing/trajectories.csv")
    study, partial = (calib.load("beijing", v, matrix=matrix) for v in ("binomial", "ascertain80"))
    for _, case in (
        pd.read_csv(reference / "beijing/loglik.csv").query("matrix == @matrix").iterrows()
    ):
        values = case[PARAMETERS].to_dict()
        expected = trajectories[
            (trajectories["set"] == case["set"]) & (trajectories.matrix == matrix)
        ]
        result = study.simulate(values).to_dataframe()
        assert list(result.index.strftime("%Y-%m-%d")) == list(expected.date)
        errors = {}
        for name in ("g", "b", "infections", "iar", "rt", "onsets"):
            known = expected[name].dropna().to_numpy()
            errors[name] = abs(result[name].to_numpy()[: len(known)] / known - 1).max()
            assert errors[name] <= ROUNDING + (0 if name in ("g", "b") else SOLVER_ERROR), name
        # A log-likelihood may be off by no more than the error in its trajectory explains.
        terms, iar = study.log_likelihood(values), expected.set_index("date").iar
        partial_polls = partial.log_likelihood(values)["polls"]
        onsets = expected.onsets.dropna().to_numpy()
        for ours, column, output, slope in [
            (terms["cases"], "loglik_cases", "onsets", cases_slope(onsets, case.p_report)),
            (terms["polls"], "loglik_polls", "iar", polls_slope(iar)),
            (partial_polls, "loglik_polls_ascertain80", "iar", polls_slope(0.8 * iar)),
        ]:
            allowed = slope * (errors[output] + ROUNDING) + LOGLIK_ROUNDING * abs(case[column])
            assert abs(ours - case[column]) <= allowed, column


@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("base_prem", {}),
        ("base_prem", {"sampler": "demetropolisz"}),
        pytest.param("ascertain80_prem", {"variant": "ascertain80"}, marks=pytest.mark.slow),
        pytest.param("base_mistry", {"matrix": "mistry"}, marks=pytest.mark.slow),
        pytest.param("downweighted_prem", {"poll_weight": 0.0015}, marks=pytest.mark.slow),
    ],
)
def test_the_posterior_matches_the_reference(reference, data_folder, name, settings):
    expected = pd.read_csv(reference / "beijing/posterior_summary.csv", index_col=[0, 1]).loc[name]
    for quantity, draws in fitted(**settings).items():
        row = expected.loc[quantity]
        assert has_median(draws, row.q50), quantity
        if quantity.startswith(("gamma", "Rt", "IAR")):
            # A log SD has a variance of (kurtosis - 1) / 4 a draw. These are nearly normal, and
            # a kurtosis of 4 leaves room for that "nearly".
            assert abs(np.log(draws.std() / row.sd)) <= CHANCE * np.sqrt((4 - 1) / 4), quantity


@pytest.mark.parametrize(
    ("quantity", "median", "interval", "rounding"),
    [
        ("Rt_7Dec", 2.71, (2.04, 2.89), 0.005),
        ("infections_30Nov", 62_531, (26_292, 142_613), 0.5),
        ("IAR_14Dec", 0.425, (0.203, 0.639), 0.0005),
    ],
)
def test_three_medians_match_the_paper(quantity, median, interval, rounding):
    """The paper gives no effective size, so it is taken to have as many draws as we ask for."""
    draws, their_sd = fitted()[quantity], np.ptp(interval) / (2 * 1.96)
    standard_error = np.sqrt(np.pi / 2 / OUR_ESS) * np.hypot(draws.std(), their_sd)
    assert abs(np.median(draws) - median) <= 4 * standard_error + rounding


def test_the_published_quantities_have_an_independent_implementations_medians():
    """Six of these are not the paper's: see docs/explanation/studies/beijing.md."""
    medians = {"Rt_18Nov": 3.3153, "Rt_27Nov": 0.80569, "Rt_7Dec": 2.7251, "Rt_14Dec": 0.91519}
    medians |= {"infections_30Nov": 66_135, "peak_infections": 1.393e6, "M": 437.75}
    medians |= {"IAR_14Dec": 0.42305, "IAR_21Dec": 0.61309}
    for quantity, median in medians.items():
        assert has_median(fitted()[quantity], median), quantity


@pytest.mark.slow
def test_overdispersed_polls_widen_the_attack_rate():
    narrow, wide = fitted()["IAR_14Dec"], fitted(variant="overdispersed")["IAR_14Dec"]
    assert wide.std() > 2 * narrow.std()
    assert abs(np.median(wide) - np.median(narrow)) < 2 * wide.std()
