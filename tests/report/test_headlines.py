"""The figures that open a report, against closed forms, and what warnings say of them."""

import re

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import optimize
from small_models import model

import calib
from calib.display.tables import estimate
from calib.likelihoods import Normal, Poisson
from calib.report.summary import opening

QUIET = {"seed": 1, "cores": 1, "progress": False}
pytestmark = pytest.mark.filterwarnings("ignore::calib.CalibWarning")
N, SEEDS = 1e6, 100
S0 = 1 - SEEDS / N


def epidemic(days_of_data=120, **settings):
    m = model(120, age=["young", "old"])
    S, I = m.compartment("S", initial=N - SEEDS), m.compartment("I", initial=SEEDS)
    r0 = m.parameter("r0", description="Basic reproduction number")
    new = m.infection(S, I, by=I, rate=r0 / 4).daily
    m.flow(I, m.compartment("R"), mean_days=4)
    m.output("cases", m.parameter("seen", unit="share") * new)
    m.output("infections", new, "Infections a day")
    m.output("by_age", new * m.array([0.25, 0.75], "age"))
    m.output("prevalence", I)
    m.output("attack", 1 - S / N, unit="share")
    m.output("rt", m.rt())
    truth = calib.Study(m).simulate({"r0": 2, "seen": 0.01})["cases"].to_series()
    cases = pd.Series(np.random.default_rng(0).poisson(truth), truth.index)[:days_of_data]
    priors = {"r0": pm.LogNormal.dist(0.7, 0.2), "seen": pm.Beta.dist(2, 100)}
    return calib.Study(m, priors, [Poisson("cases", cases)], **settings)


def sentences(fit):
    return list(map(str, opening(fit._trace).answers))


def test_named_figures_match_the_sir_models_closed_forms(tmp_path):
    named = ["total of infections", "peak of prevalence", "rt", "total of by_age[old]", "attack"]
    epidemic(headlines=named).fit(out=tmp_path, **QUIET)
    fit = calib.open_run(tmp_path)
    found = fit.headlines()
    assert list(found.index) == named
    for level, r0 in fit.summary().loc["r0", ["q2.5", "q50", "q97.5"]].items():
        left = optimize.brentq(lambda s, r0=r0: np.log(s / S0) + r0 * (1 - s), 1e-6, 0.5)
        peak = 1 - (1 + np.log(r0 * S0)) / r0
        wanted = [N * (S0 - left), N * peak, 0.75 * N * (S0 - left), 1 - left]
        # Daily values miss the true peak by up to 0.2%.
        np.testing.assert_allclose(found[level].drop("rt"), wanted, rtol=2e-3)
    assert found.q50["rt"] == pytest.approx(fit.outputs["rt"][:, -1].median().item())
    assert (
        found.date_q50["peak of prevalence"] == fit.outputs["prevalence"].median("sample").idxmax()
    )
    assert re.match(
        rf"attack was {100 * found.q50['attack']:.1f}% \(95% interval", sentences(fit)[-1]
    )


def test_the_usual_figures_end_with_the_data_and_say_when_no_peak_was_seen():
    fit = epidemic(28).fit(**QUIET)
    found, said = fit.headlines(), sentences(fit)
    assert list(found.index) == ["rt", "peak of infections", "total of infections", "r0", "seen"]
    assert (found.last_day.dropna() == "2020-01-28").all()
    totals = fit.outputs["infections"][:, :28].astype(float).sum("date")
    assert found.q50["total of infections"] == pytest.approx(totals.median().item())
    assert "on 28 Jan 2020, the last day of data. It is above 1 in all of the draws." in said[0]
    assert "reached" in said[1] and "so it may rise further" in said[1]


def test_a_figure_after_the_data_is_called_a_projection():
    named = ["peak of infections to 2020-04-01", "total of cases from 2020-01-08 to 2020-01-14"]
    fit = epidemic(28, headlines=named).fit(draws=100, **QUIET)
    peak, total = sentences(fit)
    assert "After 28 Jan 2020 this is a projection." in peak and "projection" not in total
    week = fit.outputs["cases"][:, 7:14].astype(float).sum("date")
    assert fit.headlines().q50.iloc[1] == pytest.approx(week.median().item())
    assert peak.endswith("NOT CONVERGED.") != fit.converged


@pytest.mark.parametrize(
    ("headline", "error"),
    [
        ("total of prevalence", "not a count of events a day"),
        ("peak of r0", "does not change with time"),
        ("peak of by_age", r"Name one stratum, such as 'by_age\[young\]'"),
        ("peak of infectons", "Did you mean 'infections'"),
        ("rt on 2021-01-01", "runs the model from 2020-01-01 to 2020-04-29"),
        ("rt on 01/02/2020", "not a date"),
        ("peak of cases on 2020-01-05", "A value is 'on' a date"),
        ("total of cases from 2020-03-01", "begin after its end, 2020-01-28"),
        (3, "Write it as text"),
    ],
)
def test_a_headline_that_cannot_be_given_is_refused_before_the_fit(headline, error):
    with pytest.raises(calib.ModelError, match=error):
        epidemic(28, headlines=[headline])


def test_a_study_file_and_its_variants_name_headlines(tmp_path, command_line):
    command_line("init mine")
    path = tmp_path / "mine/study.toml"
    text = path.read_text().replace("format = 1", "format = 1\nheadlines = ['peak of rt']")
    path.write_text(text + "\n[variants.a]\nheadlines = ['r0']\n[variants.b]\nheadlines = ['x']\n")
    assert calib.load(path).headlines == ["peak of rt"]
    assert calib.load(path, "a").headlines == ["r0"]
    with pytest.raises(calib.ModelError, match=r"line \d+, variants.b.headlines: The headline 'x'"):
        calib.load(path, "b")


def test_a_warning_names_the_figures_that_it_touches():
    m = model(5)
    X = m.compartment("X", initial=m.parameter("known"))
    m.output("seen", X)
    m.output("unseen", X * m.parameter("guessed"))
    priors = {"known": pm.Normal.dist(8, 1), "guessed": pm.Uniform.dist(1, 2)}
    target = Normal("seen", {"2020-01-02": 8}, 0.05)
    summary = opening(
        calib.Study(m, priors, [target], headlines=["seen", "unseen"]).fit(**QUIET)._trace
    )
    (number,) = (i for i, c in enumerate(summary.cautions, 1) if "repeats the prior" in c.text)
    assert summary.cautions[number - 1].meaning.endswith("rest partly on the priors: 'unseen'.")
    assert [answer.warnings for answer in summary.answers] == [[], [number]]


@pytest.mark.parametrize(
    ("quantiles", "unit", "text"),
    [
        ([1234567, 2345678, 3456789], "", "2,350,000 (95% interval 1,230,000 to 3,460,000)"),
        ([0.9996, 1.0001, 1.0004], "days", "1.0001 days (95% interval 0.99960 to 1.0004)"),
        ([0.0123, 0.5, 1], "share", "50% (95% interval 1.23% to 100%)"),
        ([-2, 0, 3e-7], "", "0 (95% interval -2 to 3e-07)"),
    ],
)
def test_figures_are_rounded_but_kept_apart(quantiles, unit, text):
    assert " ".join(estimate(quantiles, unit)) == text


def test_a_lag_and_a_target_without_weight_do_not_move_the_end_of_what_is_known():
    study = epidemic(28, headlines=["rt", "rt on 2020-02-10"])
    seen = study._problem.terms[0]
    late = pd.Series(seen.observed, seen.dates + pd.Timedelta(days=21))
    held_out = Poisson("cases", {"2020-04-01": 5}, name="held out", weight=0)
    study.targets = [Poisson("cases", late, lag=21), held_out]
    now, later = sentences(study.fit(draws=100, **QUIET))
    assert "rt was" in now and "on 28 Jan 2020, the last day that the data inform" in now
    assert "rt would be" in later and "After 28 Jan 2020 this is a projection" in later


def bump(headlines):
    """A pulse whose height the data fix, and whose day they do not."""
    m = model(40, band=["0 to 14"])
    X = m.compartment("X", initial=m.parameter("height"))
    m.output("seen", X)
    m.output("pulse", X * np.exp(-(((m.time - m.parameter("day")) / 8) ** 2)))
    m.output("never", 0 * X * m.array([1], "band"))
    m.output("saved", X / 100, "Reduction in the reproduction number", unit="share")
    m.output("Re", X / 6, "Effective reproduction number")
    priors = {"height": pm.Normal.dist(8, 1), "day": pm.Uniform.dist(12, 28)}
    target = Normal("seen", {"2020-02-09": 8}, 0.05)
    return calib.Study(m, priors, [target], headlines=headlines).fit(**QUIET)


def test_a_peaks_date_and_a_curved_dependence_count_and_a_flat_curve_has_no_date():
    fit = bump(["peak of pulse", "pulse on 2020-01-21", "peak of never[0 to 14]"])
    peak, middle, flat = opening(fit._trace).answers
    assert peak.warnings == middle.warnings != flat.warnings == []
    assert "In all of the draws it never changes" in flat.after and "rise" not in flat.after
    assert pd.isna(fit.headlines().date_q50.iloc[2])
    fit._trace.record["headlines"] = []
    assert fit.headlines().index[0] == "Re"
