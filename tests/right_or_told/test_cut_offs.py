"""A back-test knows nothing dated after its cut-off, and stopping at the data changes nothing."""

import warnings

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from plain_answers import (
    ANY_SAMPLER,
    NO_OTHER_WARNING,
    QUIETLY,
    STORED,
    any_fit,
    arrivals,
    date,
    dated,
    draws_of,
    steady_model,
)
from scipy import stats
from small_models import START, model, run

import calib
from calib.likelihoods import Normal, Poisson

pytestmark = NO_OTHER_WARNING

CUT_OFF = 13
FLAT = dated(np.full(21, 100))


def scores(study, cut_off=CUT_OFF):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "NOT CONVERGED", calib.CalibWarning)
        return study.backtest([date(cut_off)], 7, sampler=ANY_SAMPLER, **QUIETLY).scores


def forecast(study):
    """The seed is fixed, so two studies that know the same give the same quantiles."""
    return scores(study).filter(regex=r"^q\d").to_numpy()


def nearly(value):
    return pm.Uniform.dist(value * (1 - 1e-6), value * (1 + 1e-6))


def factor_forecast(factor, **priors):
    """What a back-test takes ``factor(m)`` to be on each of the seven days after its cut-off."""
    m = model(28)
    m.output("cases", arrivals(m, m.parameter("level") * factor(m)))
    study = calib.Study(m, {"level": nearly(100)} | priors, [Normal("cases", FLAT, 1e-4)])
    return scores(study)["q50"].to_numpy() / 100


@pytest.mark.parametrize("between", ["hold", "linear"])
def test_a_series_with_a_parameter_among_its_values_is_cut(between):
    def factor(m):
        values = {date(0): 1, date(6): m.parameter("x"), date(14): 5, date(27): 9}
        return m.series(values) if between == "hold" else m.series(values, between=between)

    assert_allclose(factor_forecast(factor, x=nearly(0.8)), 0.8, STORED)


def test_a_later_value_of_a_linear_series_does_not_reach_the_fit():
    def study(knots):
        m = model(28)
        factor = m.series(knots, between="linear", outside="hold")
        m.output("cases", arrivals(m, m.parameter("level") * factor))
        return calib.Study(m, {"level": pm.Uniform.dist(10, 200)}, [Poisson("cases", FLAT)])

    known = {date(0): 1, date(2): 1.1}
    assert_allclose(forecast(study(known | {date(15): 9})), forecast(study(known)))


def test_later_steps_ramps_and_pulses_are_cut_and_earlier_ones_are_kept():
    def factor(m):
        later = m.step(date(14), 0, 10) + m.ramp(15, 3, 0, 20) + 30 * m.pulse(date(16), 2)
        fixed = m.step(m.parameter("known_day"), 0, 40)
        return m.step(date(13), 1, 2) + later + fixed

    assert_allclose(factor_forecast(factor, known_day=17), 2, STORED)


def test_a_fitted_date_and_a_comparison_of_time_are_not_cut():
    def factor(m):
        return 1 + (m.time >= 16) + m.step(m.parameter("day"), 0, 1)

    assert_allclose(factor_forecast(factor, day=nearly(18)), [1, 1, 2, 2, 3, 3, 3], STORED)


def test_latest_is_the_last_value_in_the_run_or_by_the_cut_off():
    series = dated(1.0 + np.arange(40))
    m = model(28)
    m.output("size", m.compartment("X", initial=m.latest(series[::-1])))
    assert_allclose(run(m)["size"], 28)
    assert_allclose(factor_forecast(lambda m: m.latest(series)), 1 + CUT_OFF, STORED)


def test_latest_needs_a_whole_dated_series_that_begins_in_time():
    for given in ([1, 2], dated([1, np.nan])):
        with pytest.raises(calib.ModelError, match="Series indexed by date, with no missing"):
            model(5).latest(given)
    with pytest.raises(calib.ModelError, match="begins after the run or its cut-off"):
        factor_forecast(lambda m: m.latest(dated([1, 2], first=14)))


def test_a_series_that_begins_after_the_cut_off_is_refused():
    later = {date(15): 3}
    with pytest.raises(calib.ModelError, match=r"begins on 2020-01-16.*value on an earlier date"):
        factor_forecast(lambda m: m.series(later, outside="hold"))
    found = factor_forecast(lambda m: m.series({date(0): 2} | later, outside="hold"))
    assert_allclose(found, 2, STORED)


def test_later_mobility_does_not_rescale_a_starters_earlier_mobility():
    def study(later):
        mobility = dated([*np.linspace(100, 80, 14), *[later] * 7])
        options = {"structure": "sir", "stages": 1, "transmission": "constant", "outputs": []}
        m = calib.starter(START, date(20), 1e5, mobility=mobility, **options)
        known = {"initial_infected": 300, "initial_immune": 0, "infectious_days": 4}
        priors = known | {"r0": pm.Uniform.dist(1, 2), "mobility_effect": 0.5}
        return calib.Study(m, priors, [Poisson("infections", FLAT)])

    assert_allclose(forecast(study(10)), forecast(study(80)))


def test_a_centred_mean_that_looks_past_the_cut_off_is_not_fitted():
    def study(spoiled):
        m = model(28)
        m.output("smooth", arrivals(m, m.parameter("level")).rolling_mean(7, centred=True))
        data = FLAT.mask(FLAT.index.isin(list(map(date, spoiled))), 1e9)
        return calib.Study(m, {"level": pm.Uniform.dist(10, 300)}, [Poisson("smooth", data)])

    clean = forecast(study([]))
    assert_allclose(forecast(study([11, 12, 13])), clean)
    assert not np.allclose(forecast(study([10])), clean)


STUDY_FILE = """
format = 1
model.file = "clinic.py"
priors.level = "95% between 50 and 200"
[targets.visits]
file = "visits.csv"
"""


def loaded(folder, data, settings):
    folder.mkdir(exist_ok=True)
    data.rename_axis("date").rename("visits").to_csv(folder / "visits.csv")
    (folder / "clinic.py").write_text(steady_model("visits", "level"))
    (folder / "study.toml").write_text(STUDY_FILE + settings)
    return calib.load(folder)


def test_a_default_prior_is_scaled_to_the_data_before_the_cut_off(tmp_path):
    surge = FLAT.where(FLAT.index <= date(CUT_OFF), 5000)
    one = loaded(tmp_path / "surge", surge, 'likelihood = "normal"')
    other = loaded(tmp_path / "flat", FLAT, 'likelihood = "normal"')
    assert_allclose(forecast(one), forecast(other))


def test_incomplete_observations_are_not_scored(tmp_path):
    study = loaded(tmp_path, FLAT, 'likelihood = "poisson"\nincomplete = [0.6, 0.2]')
    assert list(scores(study)["date"]) == list(pd.date_range(date(14), date(18)))


def test_stopping_at_the_data_changes_no_likelihood_and_loses_no_input():
    m = model(40)
    season = m.series({date(0): 1, date(30): 4, date(39): 4}, between="linear")
    m.output("cases", arrivals(m, m.parameter("level") * season * m.step(date(25), 1, 0.5)))
    days = np.arange(40)
    shape = np.minimum(1 + (days + 0.5) / 10, 4) * np.where(days < 25, 1, 0.5)
    data = dated((50 * shape[:12]).round())
    priors = {"level": pm.Uniform.dist(45, 55)}
    fit = any_fit(calib.Study(m, priors, [Poisson("cases", data)], stop_at_data=True))
    assert fit.outputs.sizes["date"] == 12
    levels = fit.idata["posterior"]["level"].values[..., None]
    expected = stats.poisson.logpmf(data.to_numpy(), levels * shape[:12])
    assert_allclose(fit.idata["log_likelihood"]["cases"], expected, STORED)
    ahead = fit.forecast(date(39), cores=1).outputs["cases"].sel(scenario="baseline")
    assert_allclose(ahead, np.outer(draws_of(fit, "level"), shape), STORED)
