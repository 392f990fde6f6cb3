"""ArviZ works unaided on a saved fit, and what it draws for calib shows the right numbers."""

import arviz as az
import matplotlib
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from matplotlib import pyplot
from matplotlib.text import Text
from scipy import stats
from small_models import decay, model

import calib
from calib.likelihoods import Binomial, NegativeBinomial, Normal, Poisson
from calib.support.compat import CLASSIC_ARVIZ, inference_data

matplotlib.use("Agg")
QUIET = {"seed": 1, "cores": 1, "progress": False}
SENSED = ("posterior", "log_prior", "log_likelihood")
pytestmark = pytest.mark.filterwarnings("ignore::calib.CalibWarning")


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    m, rng = model(40, age=["young", "old"]), np.random.default_rng(3)
    S = m.compartment("S", "age", initial=[4000, 6000])
    I, R = m.compartment("I", "age", initial=[10, 10]), m.compartment("R", "age")
    new = m.infection(S, I, by=I, rate=m.parameter("beta")).daily
    m.flow(I, R, mean_days=4)
    m.output("cases", (m.parameter("seen", "age") * new).sum())
    m.output("deaths", 0.02 * m.parameter("seen", "age") * new)
    m.output("ever", R.sum() / 10_020)
    truth = calib.Study(m).simulate({"beta": 0.5, "seen": [0.3, 0.6]})
    drawn = {name: truth[name].copy(data=rng.poisson(truth[name])) for name in ("cases", "deaths")}
    targets = [
        NegativeBinomial("cases", drawn["cases"], 200),
        Poisson("deaths", drawn["deaths"]),
        Binomial("ever", {"2020-02-05": round(200 * truth["ever"][35].item())}, 200),
    ]
    priors = {"beta": pm.LogNormal.dist(-0.7, 0.3), "seen": pm.Beta.dist(2, 3)}
    place = tmp_path_factory.mktemp("run")
    calib.Study(m, priors, targets).fit(draws=200, out=place, **QUIET)
    return place


@pytest.fixture(scope="module")
def fit(folder):
    return calib.open_run(folder)


@pytest.fixture(scope="module")
def idata(folder):
    return az.from_netcdf(folder / "posterior.nc")


def test_the_groups_follow_the_schema(idata, fit):
    for data in (idata, fit.idata):
        posterior, prior = data["posterior"], data["log_prior"]
        exact = stats.beta(2, 3).logpdf(posterior["seen"])
        # PyMC 5 works out a density's constant in single precision.
        np.testing.assert_allclose(prior["seen"], exact, atol=1e-6)
        assert prior["seen"].dims == ("chain", "draw", "age")
        exact = stats.lognorm(0.3, scale=np.exp(-0.7)).logpdf(posterior["beta"])
        np.testing.assert_allclose(prior["beta"], exact, atol=1e-6)
        for group in ("observed_data", "posterior_predictive"):
            assert {v.dtype.kind for v in data[group].data_vars.values()} == {"i"}
            assert data[group]["cases_date"].dtype.kind == "M"
        kinds = {name: v.dtype.kind for name, v in data["sample_stats"].data_vars.items()}
        wanted = {"diverging": "b", "n_steps": "i", "tree_depth": "i", "reached_max_treedepth": "b"}
        wanted |= dict.fromkeys(("lp", "energy", "step_size", "acceptance_rate"), "f")
        assert wanted.items() <= kinds.items()
        assert posterior.attrs["inference_library"] == "calib"


def test_arvizs_statistics_agree_with_calibs(idata, fit):
    own = fit.summary()
    np.testing.assert_allclose(az.summary(idata, round_to=6)["mean"], own["mean"], atol=1e-6)
    np.testing.assert_allclose(az.ess(idata)["seen"], own.ess_bulk.iloc[1:])
    np.testing.assert_allclose(az.rhat(idata)["beta"], own.r_hat["beta"])
    scores = calib.compare({"one": fit, "other": fit}).summary().loc["one", "elpd_loo"]
    for target in ("cases", "deaths"):
        loo = az.loo(idata, var_name=target)
        assert (loo.elpd_loo if CLASSIC_ARVIZ else loo.elpd) == pytest.approx(
            scores[target], abs=0.05
        )
    assert list(az.compare({"a": idata, "b": fit.idata}, var_name="cases").index) == ["a", "b"]
    # As the manual says: xarray cannot stack targets of which only some have strata.
    groups = {name: xr.Dataset(idata[name].data_vars).reset_coords(drop=True) for name in SENSED}
    plain = inference_data(groups)
    for part in ("prior", "likelihood"):
        found = az.psens(plain, component=part) if CLASSIC_ARVIZ else az.psense(plain, group=part)
        np.testing.assert_allclose(found["seen"], fit.sensitivity()[part].iloc[1:], atol=0.005)


BOTH = ["trace", "rank", "pair", "forest", "energy", "ess", "autocorr", "mcse", "loo_pit"]
CLASSIC = ["posterior", "dist_comparison", "ppc"]
CURRENT = ["dist", "prior_posterior", "ppc_dist", "ppc_interval", "ppc_rootogram"]
ARGUMENTS = {"ppc": {"num_pp_samples": 5}, "loo_pit": {"y": "cases"} if CLASSIC_ARVIZ else {}}


@pytest.mark.parametrize("name", BOTH + (CLASSIC if CLASSIC_ARVIZ else CURRENT))
def test_arviz_plots_a_saved_fit(idata, name):
    getattr(az, f"plot_{name}")(idata, **ARGUMENTS.get(name, {}))
    try:
        assert any(axes.has_data() for axes in pyplot.gcf().axes)
    finally:
        pyplot.close("all")


def texts(figure):
    figure.draw_without_rendering()
    return {text.get_text() for text in figure.findobj(Text)}


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("trace", "seen[old]"),
        ("rank", "Chain 3"),
        ("ess", "Effective draws"),
        ("pairs", "seen[young]"),
        ("forest", "old"),
        ("energy", "All draws"),
        ("predictive", "deaths[old]"),
        ("loo_pit", "Too few observations or predictions"),
    ],
)
def test_calibs_plots_have_its_labels_and_leave_pyplot_alone(fit, name, expected):
    found = texts(getattr(fit, f"plot_{name}")())
    assert expected in found and "x" not in found
    assert not pyplot.get_fignums()


def test_each_panel_shows_its_own_draws(fit):
    draws = fit.idata["posterior"]["seen"]
    for axes, age in zip(fit.plot_trace(["seen"]).axes, ("young", "old"), strict=True):
        assert axes.get_title("left") == f"seen[{age}]"
        lines = [line.get_ydata() for line in axes.lines[:4]]
        np.testing.assert_array_equal(lines, draws.sel(age=age))
    (axes,) = fit.plot_pairs(["seen"]).axes
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("seen[young]", "seen[old]")
    np.testing.assert_array_equal(axes.collections[0].get_offsets(), draws.values.reshape(-1, 2))


def marks(axes):
    """Where the single points are, by their rows' labels."""
    labels = {round(t.get_position()[1], 6): t.get_text() for t in axes.get_yticklabels()}
    points = [
        xy for one in axes.collections if hasattr(one, "get_sizes") for xy in one.get_offsets()
    ]
    points += [xy for line in axes.lines if line.get_marker() == "o" for xy in line.get_xydata()]
    return {labels[round(float(y), 6)]: x for x, y in points}


def test_a_forest_puts_each_median_on_its_own_row(fit):
    medians = fit.idata["posterior"]["seen"].median(["chain", "draw"]).to_series().to_dict()
    assert marks(fit.plot_forest(["seen"]).axes[0]) == pytest.approx(medians)


def level_fit(sd, draws=300, weight=1):
    """Forty observations of a level of 8, with noise of SD 1."""
    m = decay(40)
    seen = pd.Series(np.random.default_rng(2).normal(8, 1, 40), m.dates)
    target = Normal("level", seen, sd, weight=weight)
    return calib.Study(m, {"a": pm.Normal.dist(8, 1)}, [target]).fit(draws=draws, **QUIET)


def test_densities_have_their_true_heights():
    """Each is within 15%, which is three errors of a kernel estimate from 1,000 draws."""
    fit = level_fit(1)
    prior, posterior = fit.plot_prior_posterior().axes[0].lines
    assert np.interp(8, *prior.get_data()) == pytest.approx(stats.norm.pdf(0), rel=0.15)
    assert posterior.get_ydata().max() == pytest.approx(stats.norm.pdf(0) * 41**0.5, rel=0.15)


def test_loo_pit_and_the_scores_show_noise_that_is_too_small():
    fits = {"narrow": level_fit(0.3, draws=200), "right": level_fit(1)}
    departure = {
        name: max(np.abs(line.get_ydata()).max() for line in fit.plot_loo_pit().axes[0].lines)
        for name, fit in fits.items()
    }
    assert departure["right"] < stats.ksone.isf(0.025, 40) < departure["narrow"]
    comparison = calib.compare(fits)
    totals = comparison.summary().xs("total", level="target")
    assert marks(comparison.plot_scores().axes[0]) == pytest.approx(totals.elpd_diff.to_dict())
    medians = {name: fit.summary().q50["a"] for name, fit in fits.items()}
    assert marks(comparison.plot_parameters().axes[0]) == pytest.approx(medians)
    assert not pyplot.get_fignums()


def test_plots_that_a_fit_cannot_have_say_why():
    study = calib.Study(
        decay(), {"a": pm.Normal.dist(8, 1)}, [Normal("level", {"2020-01-02": 8}, 1)]
    )
    with pytest.raises(calib.DataError, match=r"by 'demetropolisz'\. Use plot_trace"):
        study.fit("demetropolisz", draws=50, **QUIET).plot_energy()
    with pytest.raises(calib.DataError, match="come from ABC"):
        study.fit("abc", draws=500, **QUIET).plot_loo_pit()
    assert "Too few distinct draws" in texts(study.fit(draws=3, **QUIET).plot_rank())


def test_loo_pit_rises_above_even_where_the_data_are_low():
    m = decay(40)
    seen = pd.Series(np.random.default_rng(2).normal(7, 1, 40), m.dates)
    study = calib.Study(m, {"a": pm.Normal.dist(8, 0.01)}, [Normal("level", seen, 1)])
    lines = study.fit(draws=100, **QUIET).plot_loo_pit().axes[0].lines
    heights = np.concatenate([np.ravel(line.get_ydata()) for line in lines])
    assert heights.max() > stats.ksone.isf(0.025, 40) > -heights.min()


@pytest.mark.filterwarnings("ignore:coordinate .* has a space")
def test_one_chain_and_a_spaced_name_with_strata_save_and_open(tmp_path, monkeypatch):
    m = model(6, age=["young", "old"])
    m.output("level", m.compartment("X", "age", initial=m.parameter("a") * m.array([1, 2], "age")))
    seen = pd.DataFrame({"young": 8, "old": 17}, m.dates)
    target = Poisson("level", seen, name="in hospital")
    fit = calib.Study(m, {"a": pm.Gamma.dist(8, 1)}, [target]).fit(chains=1, draws=60, **QUIET)
    opened = calib.open_run(fit.save(tmp_path / "run"))
    assert "Second half" in texts(opened.plot_rank())
    assert "in hospital[old]" in texts(opened.plot_fit())

    monkeypatch.setattr("calib.report.diagnostics.rank", lambda *_: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        fit.save(tmp_path / "broken")
    assert calib.open_run(tmp_path / "broken").summary().equals(fit.summary())
