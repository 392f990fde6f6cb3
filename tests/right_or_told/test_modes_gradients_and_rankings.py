"""A mode is sampled or reported, a gradient is right or refused, and only like is ranked."""

import re
import warnings

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from plain_answers import NO_OTHER_WARNING, QUIETLY, SOLVED, any_fit, date, dated
from scipy import stats
from small_models import decay, model

import calib
from calib.likelihoods import Binomial, Custom, LogError, Normal, Poisson

pytestmark = NO_OTHER_WARNING


# Rival modes


def shedding(low, high):
    """People start and stop shedding at the rate k, so on day 10 a share 10k exp(-10k) do."""
    m = model(11)
    waiting, shedders = m.compartment("waiting", initial=1), m.compartment("shedding")
    m.flow(waiting, shedders, rate=m.parameter("k"))
    m.exit(shedders, rate=m.parameter("k"))
    m.output("share", shedders)
    survey = Binomial("share", {date(10): 750}, tested=5000)
    return calib.Study(m, {"k": pm.Uniform.dist(low, high)}, [survey])


RATES = np.linspace(1e-4, 0.6, 12_000)
MASS = stats.binom.pmf(750, 5000, 10 * RATES * np.exp(-10 * RATES))


def test_a_second_mode_is_reported_with_its_mass():
    study, odds = shedding(0, 0.6), MASS[RATES < 0.1].sum() / MASS[RATES > 0.1].sum()
    for seed in (1, 2):
        fit = any_fit(study, calib.NUTS(tune=100), chains=2, draws=100, seed=seed)
        said = re.search(
            r"second mode, at k = (\S+) against (\S+), with roughly (\S+)", fit.verdict
        )
        assert said and not fit.converged
        assert "Use priors that choose one" in fit.verdict
        rival, best, mass = map(float, said.groups())
        assert_allclose([rival, best], [0.01795, 0.2994], 0.01)  # 10k exp(-10k) = 0.15
        # Laplace's method is good to 1 / 750 here, and the figure has two digits.
        assert mass == pytest.approx(odds, rel=0.05)


def test_a_prior_that_chooses_one_mode_gives_its_posterior():
    fit = shedding(0.1, 0.6).fit(chains=2, **QUIETLY)
    mean = np.average(RATES, weights=MASS * (RATES > 0.1))
    sd = np.sqrt(np.average((RATES - mean) ** 2, weights=MASS * (RATES > 0.1)))
    assert fit.converged  # And so worth 400 independent draws.
    assert fit.idata["posterior"]["k"].mean() == pytest.approx(mean, abs=4 * sd / np.sqrt(400))


# Gradients


def slope(study, **point):
    return study.to_pymc().compile_dlogp(mode="FAST_COMPILE")(point)


@pytest.mark.parametrize("centre", ["known", "fitted"])
@pytest.mark.parametrize(
    "window",
    [
        lambda t, middle, width: abs(t - middle) < width,
        lambda t, middle, width: np.maximum(t - middle, middle - t) <= width,
    ],
    ids=["abs", "maximum"],
)
def test_a_window_in_time_has_its_true_gradient(window, centre):
    m = model(10)
    point = {"middle": 4.6, "width": 1.7} if centre == "fitted" else {"width": 1.7}
    middle = m.parameter("middle") if centre == "fitted" else 4.6
    people = m.compartment("people", initial=100)
    m.exit(people, rate=0.2 * window(m.time, middle, m.parameter("width")))
    m.output("left", people)
    priors = {name: pm.Normal.dist(value, 1) for name, value in point.items()}  # Flat there.
    target = Normal("left", dated([60, 40], every=4, first=5), 5, period="day")
    study = calib.Study(m, priors, [target], solver=calib.Solver(1e-10))
    # By day 5 the window has been open for 5 - middle + width days, and by day 9 for 2 * width.
    left = 100 * np.exp(-0.2 * np.array([5 - 4.6 + 1.7, 2 * 1.7]))
    by_days_open = ([60, 40] - left) / 5**2 * -0.2 * left
    expected = {"middle": by_days_open @ [-1, 0], "width": by_days_open @ [1, 2]}
    assert_allclose(slope(study, **point), [expected[name] for name in point], SOLVED)


def filling(is_open):
    """A ward takes ten a day while it is open, and about 30 are counted on day 8."""
    m = model(9)
    ward = m.compartment("ward")
    m.imports(ward, 10 * is_open(m.time, ward, m.parameter("limit")))
    m.output("beds", ward)
    return calib.Study(m, {"limit": pm.Normal.dist(28, 2)}, [Normal("beds", {date(8): 30}, 2)])


@pytest.mark.parametrize(
    ("is_open", "cause"),
    [
        (lambda t, ward, limit: ward < limit, "a compartment crosses a threshold"),
        (lambda t, ward, limit: t**2 < limit, "not simply as time crosses a value"),
    ],
    ids=["state", "time"],
)
def test_a_jump_that_cannot_be_located_has_no_gradient(is_open, cause):
    with pytest.raises(calib.CalibError, match=f"no exact gradient by 'limit'.*{cause}.*sigmoid"):
        slope(filling(is_open), limit=28.0)


def test_a_smoothed_jump_has_its_true_gradient():
    study = filling(lambda t, ward, limit: pt.sigmoid((limit - t**2) / 4))
    study.solver = calib.Solver(1e-10)
    t = np.linspace(0, 8, 80_001)
    share = stats.logistic.cdf((28 - t**2) / 4)
    beds, change = np.trapezoid(10 * share, t), np.trapezoid(10 * share * (1 - share) / 4, t)
    assert_allclose(slope(study, limit=28.0), (30 - beds) / 2**2 * change, SOLVED)


def test_nuts_warns_of_a_jump_on_the_state_and_a_sampler_without_gradients_does_not():
    study = filling(lambda t, ward, limit: ward < limit)
    with pytest.warns(calib.CalibWarning, match=r"no exact gradient by 'limit'.*'demetropolisz'"):
        any_fit(study, calib.NUTS(tune=20), chains=2, draws=20)
    fit = study.fit("demetropolisz", chains=2, **QUIETLY)
    # The ward fills to its limit, so the posterior is normal, with mean 29 and variance 2.
    assert fit.idata["posterior"]["limit"].mean() == pytest.approx(29, abs=4 * np.sqrt(2 / 400))


def test_a_differential_equation_solves_a_jump_on_its_state_but_refuses_its_gradient():
    def change(y, t, theta):
        return [pt.switch(y[0] < theta[0], 2.0, 1.0)]

    equation = calib.DifferentialEquation(change, [1, 4], n_states=1, n_theta=1)
    theta = pt.vector("theta", shape=(1,))
    states = equation([0.0], theta)
    assert_allclose(states.eval({theta: [3.0]}, mode="FAST_COMPILE").ravel(), [2, 5.5], SOLVED)
    with pytest.raises(calib.CalibError, match="crosses a threshold"):
        pytensor.grad(states.sum(), theta)
    with pytest.raises(calib.CalibError, match="crosses a threshold"):
        equation([0.0], theta, return_sens=True)


def test_an_allocation_refuses_the_gradient_of_a_jump_on_the_state():
    m = model(20, place=["town", "country"])
    people, coverage = m.array([600, 400], "place"), m.parameter("coverage", "place")
    S = m.compartment("S", "place", initial=people * (1 - coverage))
    m.compartment("V", "place", initial=people * coverage)
    I = m.compartment("I", "place", initial=[5, 5])
    m.output("cases", m.infection(S, I, by=I, rate=0.6 - 0.2 * (I.sum() > 30)).daily)
    m.flow(I, m.compartment("R", "place"), mean_days=4)
    with pytest.raises(calib.CalibError, match="crosses a threshold"):
        calib.allocate(calib.Study(m, {"coverage": 0}), "min_total_cases", uptake=20)


# Rankings

COUNTS = dated([0, 1, 0, 0, 2, 0, 1, 0, 0, 0, 1, 0, 0, 3, 0, 1, 0, 0, 1, 0])


def sampled(target):
    study = calib.Study(decay(COUNTS.size), {"a": pm.Gamma.dist(2, 4)}, [target])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", calib.CalibWarning)  # Of how well each family fits.
        return study.fit(chains=2, **QUIETLY)


def poisson(observed, model):
    return observed * pt.log(model) - model - pt.gammaln(observed + 1)


def compared(**fits):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", calib.CalibWarning)  # The comparison holds them too.
        return calib.compare(fits)


@pytest.fixture(scope="module")
def counted():
    return sampled(Poisson("level", COUNTS))


def test_a_density_is_not_ranked_against_a_probability(counted):
    comparison = compared(counts=counted, logs=sampled(LogError("level", COUNTS, 1, offset=0.05)))
    assert "cannot be ranked, because a density cannot be compared" in comparison.verdict
    assert "a probability in 'counts' and a density in 'logs'" in " ".join(comparison.warnings)
    assert "Use families of one kind" in " ".join(comparison.warnings)
    assert comparison.summary()["elpd_diff"].isna().all()


def test_probabilities_are_ranked_by_their_leave_one_out_scores(counted):
    def inflated(observed, model):
        return poisson(observed, 30 * model + 3)

    comparison = compared(
        counts=counted, own=sampled(Custom("level", COUNTS, inflated, discrete=True))
    )
    assert comparison.verdict.startswith("'counts'")
    assert "density" not in " ".join(comparison.warnings)
    # Given the other 19 counts, each is negative binomial.
    shape, rate = 2 + COUNTS.sum() - COUNTS, 4 + 19
    expected = stats.nbinom.logpmf(COUNTS, shape, rate / (rate + 1)).sum()
    # The total log-likelihood has an SD below 1 over draws, which are worth 400 or more.
    found = comparison.summary().loc[("counts", "total"), "elpd_loo"]
    assert found == pytest.approx(expected, abs=4 / np.sqrt(400))


@pytest.mark.parametrize(
    ("discrete", "said"),
    [(None, "Say so with Custom(..., discrete=)"), (False, "a density in 'own'")],
)
def test_a_custom_likelihood_says_which_kind_it_is(discrete, said, counted):
    own = sampled(Custom("level", COUNTS, poisson, discrete=discrete))
    assert said in " ".join(compared(counts=counted, own=own).warnings)
