"""The particle filter against exact and published likelihoods."""

import numpy as np
import pandas as pd
import pytensor.tensor as pt
import pytest
from scipy import stats
from scipy.special import logsumexp
from stochastic import exact, published

import calib
from calib import likelihoods
from calib.definition import problem_of
from calib.likelihoods import Binomial, Custom, Poisson
from calib.posterior.forward_model import ForwardModel, values_for
from calib.posterior.particle_filter import ParticleFilter
from calib.stochastic.resampling import Guiding
from calib.stochastic.trajectory import Path

BETA = {"beta": 0.9}


def two_targets():
    """Reports over three days, with a gap; and a survey on other days. With the exact
    likelihood."""
    m, caught, I = exact.model(9)
    reports = pd.Series([3, np.nan, 1], m.dates[::3])
    targets = [
        Poisson(0.7 * caught.daily + 0.1 / 3, reports, name="reports", period=3),
        Binomial(I / exact.PEOPLE, {m.dates[4]: 3, m.dates[6]: 1}, 8, name="survey"),
    ]
    chain = exact.Chain(0.9)
    first, second = (np.diag(stats.binom.pmf(k, 8, chain.I / exact.PEOPLE)) for k in (3, 1))
    steps = [
        chain.with_cases(3, 3, 0.7),
        chain.day @ first,
        chain.days(2) @ second,
        chain.with_cases(3, 1, 0.7),
    ]
    return calib.Study(m, BETA, targets), np.log(
        [chain.smoothed(steps[: k + 1])[0] for k in range(4)]
    )


@pytest.mark.parametrize("guided", [False, True])
@pytest.mark.parametrize("particles", [1, 3, 300])
def test_the_likelihood_is_unbiased_for_any_particles_and_any_guide(particles, guided):
    study, right = two_targets()
    problem, rng = problem_of(study), np.random.default_rng(0)
    own, guide = ParticleFilter.of(problem, guided=guided), None
    if guided:
        guide = Guiding.none(own.telling, own.begins.size - 1)
        guide.axes[:-1] = 2
        for array in guide[2:]:
            array[:] = rng.normal(0, 0.3, array.shape)
    data, values = [term.observed for term in problem.terms], values_for(problem, {})
    seeds = range(20_000 if particles < 300 else 2000)
    terms = np.array([own(values, data, particles, seed, True, guide).pointwise for seed in seeds])
    ratios = np.exp(own.total(terms) - right[-1])
    error = ratios.std() / np.sqrt(ratios.size)
    assert abs(ratios.mean() - 1) < 4 * error < 0.3


def test_each_observation_has_its_term_given_the_earlier_ones():
    """With n effective particles, a term's error is about the root of 1 / n."""
    study, right = two_targets()
    table = study.particle_filter(particles=200_000, seed=1)
    assert list(table["target"]) == ["reports", "reports", "survey", "survey"]
    gaps = table["log_likelihood"].to_numpy()[[0, 2, 3, 1]] - np.diff(right, prepend=0)
    assert abs(gaps).max() < 5 / np.sqrt(table["effective_particles"].min()) < 0.03
    by_target = study.log_likelihood(particles=200_000, seed=1)
    assert sum(by_target.values()) == pytest.approx(table["log_likelihood"].sum())


@pytest.mark.filterwarnings("ignore:Target .* has a weight")
def test_a_weight_is_a_power_of_the_observations_density():
    m, _, I = exact.model(4)
    seen = {m.dates[3]: 3}
    targets = [Binomial(I / exact.PEOPLE, seen, 8, name=f"x{w}", weight=w) for w in (0, 0.5)]
    found, chain = (
        calib.Study(m, BETA, targets).log_likelihood(particles=10**5, seed=1),
        exact.Chain(0.9),
    )
    right = chain.start @ chain.days(3) @ stats.binom.pmf(3, 8, chain.I / exact.PEOPLE) ** 0.5
    assert found == {"x0": 0, "x0.5": pytest.approx(np.log(right), abs=0.01)}


def assert_one_particle_scores_its_own_run(study, values=None, seeds=range(3)):
    """The filter works out each observation as it goes, and a run does so from whole tables."""
    problem = problem_of(study)
    values, data = values_for(problem, values or {}), [term.observed for term in problem.terms]
    own, compared = ParticleFilter.of(problem, guided=True), 0
    for seed in seeds:
        found = own(values, data, 1, seed, with_path=True)
        if np.isfinite(own.total(found.pointwise)):
            path = Path(own.begins, np.append(found.path, 0))
            run = ForwardModel.of(problem)(values, problem.control(), path)
            np.testing.assert_allclose(found.pointwise, np.concatenate(run.pointwise), 1e-8, 1e-8)
            compared += 1
    return compared


@pytest.mark.filterwarnings("ignore::calib.CalibWarning")
def test_every_family_delay_and_period_is_scored_as_in_a_whole_run():
    m = calib.Model("2024-01-01", "2024-01-28", age=["y", "o"])
    S, I = (
        m.compartment("S", "age", initial=[4000, 2000]),
        m.compartment("I", "age", initial=[30, 10]),
    )
    caught = m.infection(S, I, by=I, rate=0.4 * m.gamma_noise(0.1))
    m.flow(I, m.compartment("R", "age"), mean_days=4)
    m.stochastic(3)
    cases, share = caught.sum().daily, I.sum() / m.population()
    weekday = (1 + 0.2 * (m.time % 7 > 4)).by_report_date()
    by_age = caught.daily.delayed(calib.GammaDelay(m.array([2, 5], "age"), 1.5))

    def on(value, every=1):
        return pd.Series(value, m.dates[7:21:every])

    L = likelihoods
    targets = [
        L.NegativeBinomial(by_age, pd.DataFrame({"o": on(5), "y": on(9)}), "size", name="a"),
        L.NegativeBinomial(
            cases * weekday, on(70, 7), 5, outliers=0.1, period="week", lag=3, name="b"
        ),
        L.Thinned(cases, on(9, 7), m.step(10, 0.1, 0.2), period="week", name="c"),
        L.Normal(cases.rolling_mean(10), on(20), 0.5 * cases + 1, name="d"),
        L.StudentT(
            I.sum().shifted(9) + cases.shifted(2).cumulative(), on(300), 50, lag=-2, name="e"
        ),
        L.LogError(
            cases.convolved([1, 0.9, 0.5]).delayed([0.5, 0.5]).at_end_of_day, on(40), name="f"
        ),
        L.BetaBinomial(share.at_end_of_day, on(3, 5), 50, 20, name="g"),
        L.Beta(share, on(0.05, 4), 30, period=3, name="h"),
        L.Bound(share, upper=0.9, name="i"),
        L.Poisson(m.parameter("size") + 0 * m.time, on(4), name="j"),
        L.Poisson(m.parameter("size"), on(4), name="k"),
    ]
    assert assert_one_particle_scores_its_own_run(calib.Study(m, {"size": 6}, targets)) == 3


def test_observations_at_any_times_are_scored_as_in_a_whole_run():
    m = calib.Model.in_months("2020-01", "2020-12")
    S, I = m.compartment("S", initial=900), m.compartment("I", initial=100)
    caught = m.infection(S, I, by=I, rate=2 * m.seasonal(0.2, 3))
    m.flow(
        I, S, rate=m.series({"2020-01-01": 1, "2020-06-10": 1.2}, between="linear", outside="hold")
    )
    m.stochastic(1)
    weeks = pd.Series(90, pd.date_range("2020-02-03", periods=20, freq="7D"))
    targets = [
        Poisson(0.8 * caught, weeks, period="week", name="weeks"),
        Poisson(
            caught.per_period.delayed([0.3, 0.7]),
            {"2020-04-01": 1500},
            period="quarter",
            name="late",
        ),
        Binomial(I / 1000, {"2020-01-01": 1, "2020-03-17": 5, "2020-12-31": 4}, 10, name="survey"),
    ]
    assert assert_one_particle_scores_its_own_run(calib.Study(m, {}, targets)) == 3


def test_a_collapse_names_its_target_and_date():
    m, _, _ = exact.model(6)
    seen = pd.Series([1, 0, 13, 0], m.dates[:4])
    study = calib.Study(m, BETA, [likelihoods.Thinned("cases", seen, 0.5)])
    with pytest.warns(calib.CalibWarning, match="collapsed: target 'cases' has 13 on 2024-01-03"):
        table = study.particle_filter(particles=500, seed=1)
    assert list(table["log_likelihood"][2:].fillna(7)) == [-np.inf, 7]
    assert list(table["effective_particles"][:3] > 0) == [True, True, False]


@pytest.mark.parametrize("mixed", [lambda x: x / x.sum(), pt.cumsum, lambda x: x * np.arange(1, 4)])
def test_a_density_that_reads_several_observations_is_refused(mixed):
    m, _, _ = exact.model(6)
    target = Custom("cases", pd.Series(1, m.dates[:3]), lambda y, model: -((y - mixed(model)) ** 2))
    with pytest.raises(calib.DataError, match="takes one at a time"):
        calib.Study(m, BETA, [target]).log_likelihood()


def mean_likelihood(study, particles, count):
    """Its logarithm, and the standard error of that."""
    found = [sum(study.log_likelihood(particles=particles, seed=s).values()) for s in range(count)]
    mean = logsumexp(found) - np.log(count)
    return mean, np.exp(found - mean).std(ddof=1) / np.sqrt(count)


@pytest.mark.parametrize(
    ("name", "particles", "count", "right", "error"),
    [
        ("consett", 10_000, 10, -104.37, 0.03),  # The course's -104.31 is the best of a search.
        pytest.param("school", 50_000, 30, -74.13, 0.11, marks=pytest.mark.thorough),
    ],
)
def test_published_likelihoods_are_met(data_folder, name, particles, count, right, error):
    study = getattr(published, name)(data_folder / "stochastic")
    found, own = mean_likelihood(study, particles, count)
    assert abs(found - right) < 3 * np.hypot(error, own)


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore:The filter nearly collapsed")
def test_londons_likelihood_is_that_of_he_ionides_and_king(data_folder):
    """The paper has -3804.9, and pomp's vignette -3801.6."""
    found, _ = mean_likelihood(published.london(data_folder / "stochastic"), 4000, 4)
    assert -3806 < found < -3800
