"""Maximum likelihood against closed forms, and against SciPy."""

import json

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import optimize, stats
from scipy.integrate import solve_ivp
from small_models import START, decay, model, sir_study

import calib
from calib.likelihoods import Binomial, Bound, NegativeBinomial, Normal, Poisson

pytestmark = pytest.mark.filterwarnings("error::calib.CalibWarning")
QUIET = {"seed": 1, "progress": False}
CUTOFF = stats.chi2.ppf(0.95, 1) / 2
# A profile's end is found to 1e-4 in log-likelihood, which is 5e-5 standard errors.
ENDS = 1e-4
COUNTS = np.array([3, 7, 4, 6, 2, 9, 5, 4, 8, 6])


def dated(values):
    return pd.Series(values, pd.date_range(START, periods=len(values)))


def ends_of(profile, best, low, high):
    def excess(value):
        return profile(best) - profile(value) - CUTOFF

    return [optimize.brentq(excess, low, best), optimize.brentq(excess, best, high)]


@pytest.mark.parametrize(
    "prior",
    [
        pm.LogNormal.dist(0, 1),
        pm.Gamma.dist(4000, 100),
        pm.Uniform.dist(0, 1e4),
        pm.Normal.dist(20, 0.01),
        pm.TruncatedNormal.dist(3, 1, upper=50),
    ],
    ids=["log-normal", "narrow gamma", "wide uniform", "narrow normal", "upper limit"],
)
def test_a_poisson_mean_and_its_interval_do_not_depend_on_the_prior(prior):
    found = calib.Study(decay(), {"a": prior}, [Poisson("level", dated(COUNTS))]).estimate(
        "a", **QUIET
    )

    def height(mean):
        return stats.poisson.logpmf(COUNTS, mean).sum()

    right = [5.4, *ends_of(height, 5.4, 1, 20)]
    np.testing.assert_allclose(found.summary().iloc[0, :3].astype(float), right, ENDS)
    assert found.log_likelihood == pytest.approx(height(5.4), abs=1e-7)
    assert found.aic == pytest.approx(2 - 2 * height(5.4)) and found.converged


def test_a_normal_mean_and_sd_and_an_output_made_of_both_match_closed_forms():
    y, n = np.random.default_rng(0).normal(10, 2, 12), 12
    m = decay(n)
    m.output("cv", m.parameter("sd") / m.parameter("a"))
    priors = {"a": pm.Normal.dist(0, 5), "sd": pm.HalfNormal.dist(1)}
    table = (
        calib.Study(m, priors, [Normal("level", dated(y), "sd")]).estimate("all", **QUIET).summary()
    )
    reach = y.std() * np.sqrt(np.expm1(2 * CUTOFF / n))

    def by_sd(sd):
        return stats.norm.logpdf(y, y.mean(), sd).sum()

    def by_cv(cv):
        mean = (np.sqrt(y.mean() ** 2 + 4 * cv**2 * np.mean(y**2)) - y.mean()) / (2 * cv**2)
        return stats.norm.logpdf(y, mean, cv * mean).sum()

    right = [
        [y.mean(), y.mean() - reach, y.mean() + reach],
        [y.std(), *ends_of(by_sd, y.std(), 0.1, 20)],
        [y.std() / y.mean(), *ends_of(by_cv, y.std() / y.mean(), 0.01, 2)],
    ]
    np.testing.assert_allclose(table.iloc[:, :3].astype(float), right, ENDS)


def test_the_boarding_school_estimate_and_intervals_match_a_fit_by_scipy_alone(data_folder):
    in_bed = pd.read_csv(
        data_folder / "benchmarks/boarding_school_1978.csv", index_col="date"
    ).in_bed

    def cost(logs):
        beta, gamma, size = np.exp(logs)

        def slope(t, y):
            return [-beta * y[0] * y[1] / 763, beta * y[0] * y[1] / 763 - gamma * y[1]]

        ill = solve_ivp(slope, (0, 14), [762, 1], "LSODA", range(1, 15), rtol=1e-10, atol=1e-10).y[
            1
        ]
        return -stats.nbinom.logpmf(in_bed, size, size / (size + ill)).sum()

    m = calib.Model("1978-01-21", "1978-02-04")
    S, I = m.compartment("S", initial=762), m.compartment("I", initial=1)
    m.infection(S, I, by=I, rate=m.parameter("beta"))
    m.flow(I, m.compartment("R"), rate=m.parameter("gamma"))
    priors = {name: pm.LogNormal.dist(0, 1) for name in ("beta", "gamma", "size")}
    study = calib.Study(m, priors, [NegativeBinomial(I, in_bed, "size", name="in_bed")])
    found = study.estimate("all", **QUIET)

    settings = {"method": "Nelder-Mead", "options": {"xatol": 1e-5, "fatol": 1e-9}}
    best = optimize.minimize(cost, np.log([2, 0.5, 5]), **settings)
    np.testing.assert_allclose(found.summary()["estimate"], np.exp(best.x), 1e-4)
    assert found.log_likelihood == pytest.approx(-best.fun, abs=1e-5)
    for i, ends in enumerate(found.summary()[["lower", "upper"]].to_numpy()):
        for end in np.log(ends):
            held = optimize.minimize(
                lambda rest, i=i, end=end: cost(np.insert(rest, i, end)),
                np.delete(best.x, i),
                method="Nelder-Mead",
                options={"xatol": 1e-2, "fatol": 1e-5},
            )
            assert held.fun - best.fun == pytest.approx(CUTOFF, abs=3e-4)


def of_two(formula, priors, data=COUNTS, **settings):
    m = model(len(data))
    m.output("level", m.compartment("X", initial=formula(*map(m.parameter, priors))))
    with pytest.warns(calib.CalibWarning):
        return calib.Study(m, priors, [Poisson("level", dated(data))]).estimate(**QUIET, **settings)


@pytest.mark.parametrize(
    ("formula", "word"),
    [(lambda a, b: a * b, "product"), (lambda a, b: a / b, "ratio"), (lambda a, b: a + b, "sum")],
)
@pytest.mark.parametrize(
    "second", [pm.LogNormal.dist(0, 1), pm.Beta.dist(2, 2)], ids=["rate", "share"]
)
def test_a_combination_that_the_data_cannot_split_is_named(formula, word, second):
    found = of_two(formula, {"a": pm.LogNormal.dist(1, 1), "b": second})
    assert f"'a', 'b' separately, but only their {word}, 5.4" in found.warnings[0]
    assert found.summary().loc["b", "status"] == "not identified" and len(found.optima()) == 1


def test_a_parameter_with_no_effect_is_named_and_one_that_no_target_reads_is_not_counted():
    m = decay()
    m.exit(m._compartments["X"], rate=m.step("2021-01-01", 0, m.parameter("later")))
    m.output("scaled", m.parameter("factor") * m._compartments["X"])
    priors = {name: pm.LogNormal.dist(0, 1) for name in ("a", "later", "factor")}
    with pytest.warns(calib.CalibWarning):
        found = calib.Study(m, priors, [Poisson("level", dated(COUNTS))]).estimate("later", **QUIET)
    assert "cannot identify 'later'." in found.warnings[0] and "'factor'" in found.warnings[1]
    assert found.summary().loc["later", ["lower", "upper"]].tolist() == [0, np.inf]
    assert found.aic == pytest.approx(4 - 2 * found.log_likelihood)


def test_an_estimate_on_a_bound_is_named_and_its_interval_starts_there():
    target = Binomial("level", dated([0]), 50)
    with pytest.warns(calib.CalibWarning, match="'a' lies on its lower bound, 0"):
        table = (
            calib.Study(decay(), {"a": pm.Beta.dist(2, 2)}, [target])
            .estimate("a", **QUIET)
            .summary()
        )
    np.testing.assert_allclose(
        table.iloc[0, :3].astype(float), [0, 0, -np.expm1(-CUTOFF / 50)], ENDS, 1e-7
    )
    found = of_two(lambda a: a, {"a": pm.Uniform.dist(1, 4)})
    assert "upper bound, 4" in found.warnings[0] and found.values["a"] == pytest.approx(4)


def test_a_dispersion_that_runs_to_the_poisson_limit_lies_on_its_bound():
    priors = {"a": pm.LogNormal.dist(1, 1), "size": pm.LogNormal.dist(2, 1)}
    study = calib.Study(decay(), priors, [NegativeBinomial("level", dated(COUNTS), "size")])
    with pytest.warns(calib.CalibWarning, match="'size' lies on its upper bound, inf"):
        found = study.estimate(**QUIET)
    assert found.log_likelihood == pytest.approx(stats.poisson.logpmf(COUNTS, 5.4).sum(), abs=1e-3)


def test_both_of_two_optima_are_found_and_the_interval_spans_them():
    found = of_two(lambda a: a**2, {"a": pm.Normal.dist(1, 2)}, profile="a")
    np.testing.assert_allclose(sorted(found.optima()["a"]), [-(5.4**0.5), 5.4**0.5], 1e-4)
    reach = ends_of(lambda mean: stats.poisson.logpmf(COUNTS, mean).sum(), 5.4, 1, 20)[1] ** 0.5
    np.testing.assert_allclose(found.summary().iloc[0, 1:3].astype(float), [-reach, reach], ENDS)
    assert "Another optimum" in found.warnings[0] and found.optima()["starts"].sum() == 24


def test_shares_that_add_up_to_one_and_a_hierarchy_count_only_what_is_free():
    m = model(1, age=["a", "b", "c"])
    share = m.parameter("share", "age")
    m.output("level", m.compartment("X", "age", initial=m.parameter("total") * share))
    counts = pd.DataFrame([[10, 30, 60]], pd.to_datetime([START]), ["a", "b", "c"])
    centre = pm.Normal.dist(0, 1)
    priors = {
        "share": pm.Dirichlet.dist([2, 2, 2]),
        "centre": centre,
        "total": pm.LogNormal.dist(centre, 1),
    }
    found = calib.Study(m, priors, [Poisson("level", counts)]).estimate("share[a]", **QUIET)
    np.testing.assert_allclose(found.summary()["estimate"], [0.1, 0.3, 0.6, 100], 1e-4)
    right = ends_of(lambda p: stats.binom.logpmf(10, 100, p), 0.1, 0.01, 0.5)
    np.testing.assert_allclose(found.summary().iloc[0, 1:3].astype(float), right, ENDS)
    assert found.aic == pytest.approx(6 - 2 * found.log_likelihood)


def test_a_hard_bound_holds_at_the_estimate_and_a_weight_is_flagged():
    targets = [Poisson("level", dated(COUNTS), weight=0.5), Bound("level", upper=5, name="cap")]
    study = calib.Study(decay(), {"a": pm.LogNormal.dist(1, 1)}, targets)
    with pytest.warns(calib.CalibWarning):
        found = study.estimate(**QUIET)
    assert 4.999 < found.values["a"] <= 5 and study.log_likelihood(found.values)["cap"] == 0
    assert "on the bound 'cap'" in found.warnings[0] and "weighted" in found.warnings[1]


def test_a_rate_that_jumps_at_a_threshold_is_estimated_without_a_gradient():
    m = model(20)
    X = m.compartment("X", initial=1)
    m.imports(X, m.parameter("rate") * (1 - 0.5 * (X > 10)))
    truth = calib.Study(m).simulate({"rate": 1.3})["X"].to_series()
    study = calib.Study(m, {"rate": pm.LogNormal.dist(0, 1)}, [Normal(X, truth, 0.5, name="X")])
    assert study.estimate(starts=6, **QUIET).values["rate"] == pytest.approx(1.3, rel=1e-4)


STUDY = """
from typing import Literal
import pandas as pd, pymc as pm, calib
from calib.likelihoods import Poisson

def study(variant: Literal["level", "falling"] = "level"):
    m = calib.Model("2020-01-01", "2020-01-06")
    X = m.compartment("X", initial=m.parameter("a"))
    priors = {"a": pm.LogNormal.dist(3, 1)}
    if variant == "falling":
        m.exit(X, rate=m.parameter("k"))
        priors["k"] = pm.LogNormal.dist(-2, 1)
    counts = pd.Series([64, 32, 16, 8, 4, 2], m.dates)
    targets = [Poisson(X, counts[i::2], name=n, period="day") for i, n in enumerate("xy")]
    return calib.Study(m, priors, targets)
"""


@pytest.mark.filterwarnings("default::calib.CalibWarning")
def test_the_command_writes_its_files_and_compare_ranks_them_target_by_target(
    command_line, tmp_path
):
    (tmp_path / "s.py").write_text(STUDY)
    assert command_line("estimate s.py --variant all --profile a --seed 1 --out all")[0] == 0
    table = pd.read_csv(tmp_path / "all/falling/estimate.csv")
    assert list(table) == ["parameter", "estimate", "lower", "upper"]
    np.testing.assert_allclose(table["estimate"], [64, np.log(2)], 1e-4)
    assert table["lower"].notna().tolist() == [True, False]
    counts = np.array([64, 32, 16, 8, 4, 2])
    right = {
        "level": stats.poisson.logpmf(counts, 21),
        "falling": stats.poisson.logpmf(counts, counts),
    }
    terms = json.loads((tmp_path / "all/falling/loglik.json").read_text())
    assert terms == pytest.approx(
        {"x": right["falling"][::2].sum(), "y": right["falling"][1::2].sum()}
    )

    status, out, _ = command_line("compare all/level all/falling --out both")
    assert status == 0 and "'falling' has the lowest AIC. It is clearly ahead of 'level'" in out
    table = pd.read_csv(tmp_path / "both/comparison.csv", index_col=[0, 1])
    assert table.loc[("level", "total"), "aic"] == pytest.approx(2 - 2 * right["level"].sum())
    gap = (right["level"] - right["falling"])[1::2].sum()
    assert table.loc[("level", "y"), "difference"] == pytest.approx(gap, rel=1e-4)
    status, _, error = command_line("estimate s.py --profile b")
    assert status == 2 and "Unknown parameter 'b'" in error


def test_estimates_are_compared_only_with_estimates_of_the_same_data(tmp_path):
    one, other = (
        calib.Study(decay(), {"a": pm.LogNormal.dist(1, 1)}, [Poisson("level", dated(data))])
        for data in (COUNTS, COUNTS + 1)
    )
    with pytest.raises(calib.DataError, match="3 against 4 on 2020-01-01"):
        calib.compare({"one": one.estimate(**QUIET), "other": other.estimate(**QUIET)})
    with pytest.raises(calib.DataError, match="Compare one kind"):
        calib.compare({"one": one.estimate(**QUIET), "fit": one.fit(cores=1, **QUIET)})
    folder = one.estimate(**QUIET).save(tmp_path)
    stored = json.loads((folder / "estimate.json").read_text())
    (folder / "estimate.json").write_text(json.dumps(stored | {"contributions": {}}))
    with pytest.raises(calib.DataError, match="damaged"):
        calib.compare({"one": folder, "other": folder})


def test_the_same_seed_gives_the_same_estimate_on_any_number_of_cores():
    one, two = (sir_study().estimate("beta", starts=6, cores=n, **QUIET) for n in (1, 2))
    pd.testing.assert_frame_equal(one.summary(), two.summary(), check_exact=True)


def test_neither_a_priors_limit_nor_a_fixed_output_is_estimated():
    m = calib.Model.undated(0, 1)
    m.output("count", m.compartment("A", initial=m.parameter("mean") * m.parameter("one")))
    m.output("twice", 2 * m.parameter("one"))
    limit = pm.Uniform.dist(60, 100)
    priors = {"limit": limit, "mean": pm.Uniform.dist(0, limit), "one": 1}
    target = calib.likelihoods.Poisson("count", {0: 20}, aggregate="mean")
    with pytest.warns(calib.CalibWarning, match="cannot identify 'limit'"):
        found = calib.Study(m, priors, [target]).estimate("all", seed=1, starts=4)
    assert found.aic == pytest.approx(2 - 2 * stats.poisson.logpmf(20, 20))
    assert found.summary().loc["twice", "status"] == ""
