"""Each family against SciPy, and the matching of observations to the model's days and strata."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr
from scipy import special, stats
from small_models import decay, model

import calib
from calib import likelihoods as lk
from calib.compiler.function import Function
from calib.study import problem_of

DATES = pd.date_range("2020-01-01", periods=4)
LEVEL, SHARE = 20 + 3.0 * np.arange(4), 0.2 + 0.03 * np.arange(4)
COUNTS = pd.Series([18.0, 0, 31, 25], DATES)
SHARES = pd.Series([0.1, 0.3, 0.25, 0.5], DATES)
TESTED = np.array([100, 40, 90, 120])
POSITIVITY = 0.9 * 0.8 * SHARE + 0.03 * (1 - 0.8 * SHARE)
TEST = {"ascertainment": 0.8, "sensitivity": 0.9, "specificity": 0.97}


def rising(days=30):
    m = model(days, age=["young", "old"])
    X = m.compartment("X", initial=20)
    arrivals = m.imports(X, 3)
    m.output("level", X)
    m.output("share", X / 100)
    m.output("new", (arrivals * (1 + m.time)).daily)
    m.output("by_age", X * m.array([1, 2], "age"))
    return m


def total(target, **values):
    return calib.Study(rising(), values, [target]).log_likelihood()[target.name]


def laplace(observed, model, width):
    return pm.logp(pm.Laplace.dist(model, width), observed)


FAMILIES = {
    "poisson": (lk.Poisson("level", COUNTS), stats.poisson(LEVEL)),
    "negative binomial": (
        lk.NegativeBinomial("level", COUNTS, 4),
        stats.nbinom(4, 4 / (4 + LEVEL)),
    ),
    "normal": (lk.Normal("level", COUNTS, [1, 2, 3, 4]), stats.norm(LEVEL, [1, 2, 3, 4])),
    "student": (lk.StudentT("level", COUNTS, 2, df=5), stats.t(5, LEVEL, 2)),
    "log error": (lk.LogError("level", COUNTS, 0.4, offset=2), stats.lognorm(0.4, -2, LEVEL + 2)),
    "binomial": (lk.Binomial("share", COUNTS, TESTED, **TEST), stats.binom(TESTED, POSITIVITY)),
    "beta-binomial": (
        lk.BetaBinomial("share", COUNTS, TESTED, 15, **TEST),
        stats.betabinom(TESTED, 15 * POSITIVITY, 15 * (1 - POSITIVITY)),
    ),
    "thinned": (lk.Thinned("level", COUNTS // 2, 0.4), stats.binom(LEVEL.astype(int), 0.4)),
    "beta": (lk.Beta("share", SHARES, 30), stats.beta(30 * SHARE, 30 * (1 - SHARE))),
    "custom": (
        lk.Custom(
            "level",
            COUNTS,
            laplace,
            lambda rng, model, width: rng.laplace(model, width),
            {"width": 3},
        ),
        stats.laplace(LEVEL, 3),
    ),
}


@pytest.mark.parametrize("family", FAMILIES)
def test_pointwise_terms_and_predictions_match_scipy(family):
    target, distribution = FAMILIES[family]
    study = calib.Study(rising(), {}, [target])
    (term,), result = study._problem.terms, study._solve({})
    density = getattr(distribution, "logpmf", None) or distribution.logpdf
    np.testing.assert_allclose(result.pointwise[0], density(term.observed), rtol=1e-8)

    many = term.arguments({"model": np.tile(result.modelled[0]["model"], (20_000, 1))})
    drawn = target.draw(np.random.default_rng(1), **many)
    for point in distribution.ppf(np.c_[[0.1, 0.5, 0.9]]):
        np.testing.assert_allclose(
            (drawn <= point).mean(axis=0), distribution.cdf(point), atol=0.015
        )


def test_counts_and_sizes_need_not_be_whole():
    y, n, size = COUNTS + 0.4, 4.0, TESTED + 0.7
    ways = special.gammaln(y + n) - special.gammaln(n) - special.gammaln(y + 1)
    exact = ways + n * np.log(n / (n + LEVEL)) + y * np.log(LEVEL / (n + LEVEL))
    assert total(lk.NegativeBinomial("level", y, "n"), n=n) == pytest.approx(exact.sum())
    exact = stats.beta(y + 1, size - y + 1).logpdf(SHARE) - np.log(size + 1)
    assert total(lk.Binomial("share", y, size)) == pytest.approx(exact.sum())


def test_outliers_are_a_mixture_with_a_wider_negative_binomial():
    m, counts = decay(400), np.tile([3, 90, 100, 260], 100)
    target = lk.NegativeBinomial("level", pd.Series(counts, m.dates), 50, outliers=0.2)
    study = calib.Study(m, {"a": 100}, [target])
    parts = [stats.nbinom(n, n / (n + 100)) for n in (50, 1 / (1 / 50 + 0.25))]
    expected = np.log(0.8 * parts[0].pmf(counts) + 0.2 * parts[1].pmf(counts)).sum()
    assert study.log_likelihood()["level"] == pytest.approx(expected)
    drawn = np.concatenate([study.predict(seed=seed)["level"] for seed in range(20)])
    assert drawn.var() == pytest.approx(0.8 * parts[0].var() + 0.2 * parts[1].var(), rel=0.1)


def test_an_enormous_dispersion_gives_the_poisson():
    assert total(lk.NegativeBinomial("level", COUNTS, 1e30)) == pytest.approx(
        total(FAMILIES["poisson"][0]), abs=1e-3
    )


def test_a_beta_can_be_centred_on_the_data():
    exact = stats.beta(30 * SHARES, 30 * (1 - SHARES)).logpdf(SHARE).sum()
    assert total(lk.Beta("share", SHARES, 30, centre="data")) == pytest.approx(exact)


def test_more_reports_than_events_are_impossible():
    assert total(lk.Thinned("level", COUNTS, 0.5)) == -np.inf


def test_rounding_below_zero_is_forgiven_and_a_real_negative_mean_is_not():
    def at(mean):
        m = rising()
        return calib.Study(
            m, {}, [lk.Poisson(m.array(mean), 0 * COUNTS, name="y")]
        ).log_likelihood()["y"]

    assert (at(-1e-9), at(-1.0)) == (pytest.approx(0), -np.inf)


def test_weight_reduction_missing_values_and_lag():
    data = pd.Series([np.nan, 22, np.nan, 30], DATES + pd.Timedelta(days=5))
    target = lk.Normal("level", data, 2, weight=3, reduction="mean", lag=5)
    assert total(target) == pytest.approx(3 * stats.norm(LEVEL[[1, 3]], 2).logpdf([22, 30]).mean())
    assert target.skipped == 2


NEW = 3 * (1.5 + np.arange(30))
WEEKS = [NEW[5:12].sum(), NEW[19:26].sum()]


@pytest.mark.parametrize(
    ("index", "period", "means"),
    [
        (["2020-01-06", "2020-01-20"], "week", WEEKS),
        (["2020-01-12", "2020-01-26"], "week_ending", WEEKS),
        (pd.PeriodIndex(["2020-01-08", "2020-01-22"], freq="W"), None, WEEKS),
        (["2020-01-06", "2020-01-20"], "day", NEW[[5, 19]]),
        (["2020-01-06", "2020-01-20"], 3, [NEW[5:8].sum(), NEW[19:22].sum()]),
        (
            pd.IntervalIndex.from_breaks(
                pd.to_datetime(["2020-01-03", "2020-01-05", "2020-01-15"]), "left"
            ),
            None,
            [NEW[2:4].sum(), NEW[4:14].sum()],
        ),
    ],
)
def test_an_observation_covers_its_own_period(index, period, means):
    target = lk.Poisson("new", pd.Series([200, 500], index), period=period)
    assert total(target) == pytest.approx(stats.poisson(means).logpmf([200, 500]).sum())


def test_over_a_period_a_survey_averages_and_a_stock_must_be_told():
    week = {"2020-01-01": 30}
    assert total(lk.Binomial("share", week, 100, period="week")) == pytest.approx(
        stats.binom(100, 0.29).logpmf(30)
    )
    assert total(lk.Poisson("level", week, period="week", aggregate="mean")) == pytest.approx(
        stats.poisson(29).logpmf(30)
    )
    with pytest.raises(calib.DataError, match="aggregate='sum'"):
        total(lk.Poisson("level", week, period="week"))


WIDE = pd.DataFrame({"old": [41, np.nan, 50, 60], "young": COUNTS}, DATES)


@pytest.mark.parametrize(
    "data",
    [
        WIDE,
        WIDE.stack().rename_axis(["date", "age"]).swaplevel(),
        xr.DataArray(WIDE, dims=["date", "age"]).T,
    ],
    ids=["wide", "long", "xarray"],
)
def test_stratified_data_and_arguments_are_matched_by_label(data):
    m = rising()
    sd = m.parameter("sd", "age")
    study = calib.Study(m, {"sd": {"old": 5, "young": 2}}, [lk.Normal("by_age", data, sd)])
    exact = np.nansum(stats.norm(np.c_[2 * LEVEL, LEVEL], [5, 2]).logpdf(WIDE))
    assert study.log_likelihood()["by_age"] == pytest.approx(exact)


def test_a_bound_holds_on_its_dates_or_throughout_and_in_every_stratum():
    assert total(lk.Bound("level", upper=30, on="2020-01-04")) == 0
    assert total(lk.Bound("level", upper=30, on=["2020-01-04", "2020-01-05"])) == -1e11
    assert total(lk.Bound("by_age", lower=21)) == -1e11
    assert total(lk.Bound("by_age", lower=19, upper=215)) == 0


def test_log_errors_are_reported_as_mean_squares():
    study = calib.Study(
        rising(), {}, [lk.LogError("level", COUNTS, offset=10), FAMILIES["beta"][0]]
    )
    assert study.errors() == {
        "level": pytest.approx(np.mean(np.log((LEVEL + 10) / (COUNTS + 10)) ** 2))
    }


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (
            lambda: lk.Poisson(
                "new", pd.Series(1, pd.date_range("2020-01-01", periods=3, freq="7D"))
            ),
            "7 days apart",
        ),
        (lambda: lk.Poisson("new", COUNTS, period="week"), "covers 2020-01-02 twice"),
        (lambda: lk.Poisson("new", pd.concat([COUNTS, COUNTS])), "covers 2020-01-01 twice"),
        (lambda: lk.Poisson("new", COUNTS - 1), "-1 on 2020-01-02"),
        (lambda: lk.Poisson("new", COUNTS.astype(object).replace(0, "<5")), "'<5' on 2020-01-02"),
        (lambda: lk.Poisson("new", COUNTS * np.nan), "no observations"),
        (lambda: lk.Poisson("new", COUNTS.to_numpy()), "has no dates"),
        (lambda: total(lk.Poisson("new", COUNTS.reset_index(drop=True))), "not a date"),
        (lambda: lk.Poisson("new", COUNTS, reduction="average"), "Unknown reduction"),
        (lambda: lk.LogError("new", COUNTS), "0 on 2020-01-02.*offset"),
        (lambda: lk.Binomial("share", COUNTS, 20), "31 on 2020-01-03.*number tested"),
        (lambda: lk.Binomial("share", COUNTS, COUNTS[1:] + 5), "tested is nan on 2020-01-01"),
        (lambda: lk.Binomial("share", COUNTS, 99, sensitivity=80), "sensitivity is 80"),
        (lambda: lk.Beta("share", SHARES * 100, 5), "strictly between 0 and 1"),
        (lambda: lk.Normal("level", COUNTS, [1, 2]), "2 values, for 4"),
        (lambda: total(lk.Poisson("by_age", COUNTS)), "by 'age', but the data is not"),
        (lambda: total(lk.Poisson("level", WIDE)), "data is split"),
        (
            lambda: total(lk.Poisson("by_age", WIDE.rename(columns={"old": "Old"}))),
            "Did you mean 'old'",
        ),
        (lambda: total(lk.Custom("level", COUNTS, lambda y, m: (y - m).sum())), "not their sum"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_doubtful_data_is_refused_by_name(make, message):
    with pytest.raises(calib.CalibError, match=message):
        make()


# On PyMC 5, the density of each of these refers to a random draw, for its shape.
COMPOUND = {
    "zero-inflated": (
        lambda mu: pm.ZeroInflatedPoisson.dist(0.7, mu),
        lambda y, mu: 0.3 * (y == 0) + 0.7 * stats.poisson.pmf(y, mu),
    ),
    "hurdle": (
        lambda mu: pm.HurdlePoisson.dist(0.7, mu),
        lambda y, mu: np.where(y == 0, 0.3, 0.7 * stats.poisson.pmf(y, mu) / -np.expm1(-mu)),
    ),
    "mixture": (
        lambda mu: pm.Mixture.dist([0.4, 0.6], [pm.Normal.dist(mu, 2), pm.Laplace.dist(mu, 9)]),
        lambda y, mu: 0.4 * stats.norm.pdf(y, mu, 2) + 0.6 * stats.laplace.pdf(y, mu, 9),
    ),
    "truncated": (
        lambda mu: pm.Truncated.dist(pm.Logistic.dist(mu, 8), lower=-1),
        lambda y, mu: stats.logistic.pdf(y, mu, 8) / stats.logistic.sf(-1, mu, 8),
    ),
}


def level_study(logp):
    m = model(4)
    m.output("level", m.compartment("X", initial=m.parameter("a")))
    return calib.Study(m, {"a": pm.Normal.dist(20, 5)}, [lk.Custom("level", COUNTS, logp)])


@pytest.mark.parametrize("name", COMPOUND)
def test_a_custom_likelihood_may_be_one_of_pymcs_compound_distributions(name):
    distribution, density = COMPOUND[name]
    study = level_study(lambda y, mu: pm.logp(distribution(mu), y))

    def exact(a):
        return np.log(density(COUNTS.to_numpy(), a)).sum()

    assert study.log_likelihood({"a": 21.5})["level"] == pytest.approx(exact(21.5))
    (term,) = problem_of(study).terms
    a = pt.dscalar()
    total = term.pointwise(term.observed, {"model": a * pt.ones(4)}).sum()
    slope = (exact(21.5 + 1e-5) - exact(21.5 - 1e-5)) / 2e-5
    assert Function([a], [pt.grad(total, a)])(21.5)[0] == pytest.approx(slope, rel=1e-6)


def test_a_custom_likelihood_that_draws_at_random_is_refused():
    with pytest.raises(calib.ModelError, match="uses a random draw"):
        level_study(lambda y, mu: -((y - mu - pm.Normal.dist()) ** 2)).log_likelihood({"a": 20})


def test_a_custom_likelihood_forgives_rounding_but_keeps_signed_values():
    m = calib.Model("2020-01-01", "2020-01-01")
    m.compartment("X")
    m.output("mean", m.parameter("a") + 0 * m.time)
    families = {
        "count": lambda mean: pm.Poisson.dist(mean),
        "signed": lambda x: pm.Normal.dist(x, 1e-8),
    }
    targets = [
        calib.likelihoods.Custom(
            "mean", {"2020-01-01": 0}, lambda y, x, make=make: pm.logp(make(x), y), name=name
        )
        for name, make in families.items()
    ]
    found = calib.Study(m, {"a": -2e-8}, targets).log_likelihood()
    assert found == pytest.approx(
        {"count": 0, "signed": stats.norm(0, 1e-8).logpdf(2e-8)}, abs=1e-5
    )
