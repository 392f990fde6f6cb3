"""A study's default values, and fits that end with the data."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from small_models import model

import calib
from calib.likelihoods import LogError

pytestmark = pytest.mark.filterwarnings("ignore:With .* draws kept")
QUIET = {"seed": 1, "cores": 1, "progress": False}


def level_study(asked=None, **settings):
    def level(values, days, rng):
        if asked is not None:
            asked.add(days)
        return {"level": np.full(days, values["a"])}

    m = model(60)
    m.output("level", m.simulator(level, ["a"], {"level": []})["level"])
    weekly = pd.Series(14.0, m.dates[:14:7])
    target = LogError("level", weekly, period="week", aggregate="sum")
    return calib.Study(m, {"a": pm.Uniform.dist(1, 9)}, [target], **settings)


def test_a_default_stands_in_for_a_value_that_is_not_given():
    study = level_study(defaults={"a": 8})
    assert (study.simulate()["level"] == 8).all()
    assert (study.simulate(runs=2, cores=1)["level"] == 8).all()
    assert study.errors()["level"] == pytest.approx(np.log(4) ** 2)
    assert study.log_likelihood(seed=1) == study.log_likelihood({"a": 8}, seed=1)
    assert study.predict(seed=1)["level"].equals(study.predict({"a": 8}, seed=1)["level"])
    assert (study.simulate({"a": 3})["level"] == 3).all()
    fit = study.fit("abc", draws=400, **QUIET)
    assert fit.idata.posterior["a"].mean() == pytest.approx(2, abs=0.1)


def test_a_value_fixed_later_beats_the_default():
    study = level_study(defaults={"a": 8})
    study.priors["a"] = 5
    assert (study.simulate()["level"] == 5).all()


@pytest.mark.parametrize(
    ("defaults", "message"), [({"b": 1}, "is not a parameter"), ({"a": "high"}, "Give a number")]
)
def test_a_bad_default_is_refused_at_once(defaults, message):
    with pytest.raises(calib.ModelError, match=message):
        level_study(defaults=defaults)


def test_a_fit_can_stop_with_its_data_and_a_forecast_go_on(tmp_path):
    asked = set()
    study = level_study(asked, stop_at_data=True)
    study.priors["a"] = pm.Uniform.dist(3, 4)  # The shorter study follows such changes.
    fit = study.fit("abc", draws=100, **QUIET)
    assert asked == {14}
    assert fit.idata.posterior["a"].min() >= 3
    forecast = calib.open_run(fit.save(tmp_path)).forecast(study.model.dates[29], study=study)
    assert forecast.outputs.sizes["date"] == 30
    assert study.simulate({"a": 1}).sizes["date"] == 60


def test_edits_are_not_dropped_when_a_sampler_takes_the_form_with_a_likelihood():
    def with_likelihood():
        m = model(20)
        m.output("level", m.compartment("X", initial=m.parameter("a")))
        target = LogError("level", pd.Series(2.0, m.dates), 0.1)
        return calib.Study(m, {"a": pm.Uniform.dist(1, 9)}, [target])

    study = level_study(with_likelihood=with_likelihood)
    fit = study.fit("demetropolisz", **QUIET)
    assert fit.idata.posterior["a"].median() == pytest.approx(2, abs=0.02)
    study.priors["a"] = pm.Uniform.dist(3, 9)
    with pytest.raises(calib.ModelError, match="would lack your edits"):
        study.fit("demetropolisz", **QUIET)


def test_a_simulators_counts_have_totals_in_a_forecast():
    def run(values, days, rng):
        return {"events": np.full(days, values["a"]), "level": np.full(days, values["a"])}

    m = model(10)
    results = {"events": [], "level": []}
    with pytest.raises(calib.ModelError, match="Did you mean 'events'"):
        m.simulator(run, ["a"], results, counts=["event"])
    for name, result in m.simulator(run, ["a"], results, counts=["events"]).items():
        m.output(name, result)
    target = LogError("level", pd.Series(2.0, m.dates))
    fit = calib.Study(m, {"a": pm.Uniform.dist(1, 9)}, [target]).fit("abc", draws=400, **QUIET)
    medians = fit.forecast(m.dates[-1] + pd.Timedelta(days=5)).contrasts()["q50"]["baseline"]
    assert medians["events", "total"] == pytest.approx(5 * medians["level", "last"])


def test_a_value_that_its_unit_rules_out_is_simulated_with_a_warning():
    m = calib.Model("2020-01-01", "2020-01-02")
    m.output("seen", m.parameter("detected", unit="share") * m.compartment("X", initial=2))
    with pytest.warns(calib.CalibWarning, match="For 'detected', 30 is not a share"):
        assert calib.Study(m).simulate({"detected": 30})["seen"][0] == 60


def test_an_xarray_value_is_matched_by_the_names_of_its_dimensions():
    m = model(14, age=["young", "old"], place=["here", "there"])
    m.output("level", m.compartment("X", "age", "place", initial=m.parameter("a", "age", "place")))
    m.output("walk", m.random_walk("w", smooth=False))
    steps = xr.DataArray([0.5, 7], {"w_from": ["2020-01-08", "2020-01-01"]})
    turned = xr.DataArray([[1, 2], [3, 4]], dims=("place", "age"))
    for given, expected in ((turned, [[1, 3], [2, 4]]), (turned[0], [[1, 1], [2, 2]])):
        found = calib.Study(m).simulate({"a": given, "w_sd": 1, "w_steps": steps})
        assert found["level"][0].values.tolist() == expected
        assert found["walk"][7] == pytest.approx(7)
