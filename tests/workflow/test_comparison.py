"""Comparing candidates, on normal models whose leave-one-out scores are known exactly."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats
from small_models import model

import calib
from calib.likelihoods import Normal

pytestmark = pytest.mark.filterwarnings("ignore::calib.CalibWarning")
DATES = pd.date_range("2020-01-01", periods=40)
LATE = np.arange(40) >= 30
NOISE = np.random.default_rng(4).normal(size=40)
DATA = pd.Series(NOISE + 3 * LATE, DATES)
DESIGNS = {"flat": [1], "jump": [1, LATE], "jump_and_noise": [1, LATE, np.arange(40) % 2]}


def fit(design, data=DATA, smooth=1, synthetic=False, draws=None, **options):
    m = model(40)
    m.compartment("X")
    columns = [m.series(pd.Series(column, DATES, float)) for column in DESIGNS[design]]
    m.output(
        "mean", sum(m.parameter(f"b{i}") * c for i, c in enumerate(columns)).rolling_mean(smooth)
    )
    priors = {f"b{i}": pm.Normal.dist(0, 3) for i in range(len(columns))}
    study = calib.Study(
        m, priors, [Normal("mean", data, 1, name="y", **options)], synthetic=synthetic
    )
    return study.fit(calib.NUTS(tune=100), seed=1, cores=1, draws=draws, progress=False)


def exact_loo(design, weight=1):
    x, terms = np.column_stack([np.broadcast_to(c, 40) for c in DESIGNS[design]]).astype(float), []
    for i in range(40):
        rest = np.arange(40) != i
        covariance = np.linalg.inv(weight * x[rest].T @ x[rest] + np.eye(x.shape[1]) / 9)
        mean = x[i] @ covariance @ x[rest].T @ DATA[rest] * weight
        terms.append(stats.norm(mean, np.sqrt(1 + x[i] @ covariance @ x[i])).logpdf(DATA.iloc[i]))
    return np.array(terms)


@pytest.fixture(scope="module")
def fits():
    return {design: fit(design) for design in DESIGNS}


def test_scores_and_their_differences_match_exact_leave_one_out(fits):
    table = calib.compare(fits).summary().xs("total", level="target")
    best = table.index[table.elpd_diff == 0][0]
    for design, row in table.iterrows():
        difference = exact_loo(design) - exact_loo(best)
        assert row.elpd_loo == pytest.approx(exact_loo(design).sum(), abs=0.4)
        assert row.elpd_diff == pytest.approx(difference.sum(), abs=0.5)
        assert row.elpd_diff_se == pytest.approx(np.sqrt(40) * difference.std(), rel=0.15, abs=0.05)
        assert row.q50 == pytest.approx(fits[design].contributions().q50["y"])


def test_close_candidates_are_not_told_apart(fits):
    comparison = calib.compare({name: fits[name] for name in ("jump", "jump_and_noise")})
    assert (
        "predicts best by leave-one-out" in comparison.verdict
        and "cannot be told apart" in comparison.verdict
    )
    assert comparison.warnings == []


def test_a_poor_candidate_loses_where_it_is_wrong_and_its_residuals_are_flagged(fits):
    with pytest.warns(calib.CalibWarning, match="'y' is autocorrelated"):
        comparison = calib.compare(fits)
    assert "clearly ahead of 'flat'" in comparison.verdict
    lost = comparison.gains("jump").loc["y", "flat"]
    assert lost[LATE].mean() < -1.5 < -0.7 < lost[~LATE].mean()
    assert list(comparison.parameters().loc["b1"].index) == ["jump", "jump_and_noise"]


def test_tempered_and_smoothed_targets_are_scored_but_called_invalid(fits):
    tempered = fit("jump", weight=0.5)
    comparison = calib.compare({"a": tempered, "b": fit("jump", weight=0.5, smooth=2)})
    table = comparison.summary()
    assert table.loc[("a", "y"), "elpd_loo"] == pytest.approx(exact_loo("jump", 0.5).sum(), abs=0.4)
    assert not table.loo_valid.any() and "tempered and smoothed" in comparison.warnings[0]
    assert "does not penalise" in comparison.verdict
    assert "cannot be ranked" in calib.compare({"a": tempered, "b": fits["jump"]}).verdict


def test_an_outlier_raises_a_pareto_warning_and_short_runs_are_called_unconverged():
    data = DATA.where(DATES != "2020-02-05", 25)
    comparison = calib.compare({design: fit(design, data, draws=60) for design in ("jump", "flat")})
    assert any("Pareto k is too high" in w and "'jump'" in w for w in comparison.warnings)
    assert comparison.verdict.startswith("NOT CONVERGED")


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (DATA.where(DATES != "2020-01-09", 7), {}, "against 7 on 2020-01-09"),
        (DATA[:-1], {}, "dates of 'y' differ"),
    ],
)
def test_runs_on_different_data_are_refused(fits, data, options, message):
    with pytest.raises(calib.DataError, match=message):
        calib.compare({"a": fits["flat"], "b": fit("flat", data, draws=30, **options)})


def test_synthetic_results_are_labelled_wherever_they_go(fits, tmp_path):
    made_up = fit("jump", synthetic=True, draws=30)
    run = made_up.save(tmp_path / "run")
    folder = calib.compare({"made <up>": run, "real": fits["jump"]}).save(tmp_path / "both")
    for place in (run, folder):
        assert (place / "SYNTHETIC.txt").exists() and "<h1>SYNTHETIC" in (
            place / "report.html"
        ).read_text()
    assert "made &lt;up&gt;" in (folder / "report.html").read_text()
    assert calib.open_run(run).idata["posterior"].attrs["data"] == "synthetic"
    assert [text.get_text() for text in made_up.plot_fit().texts] == ["SYNTHETIC DATA"]
    assert not fits["jump"].plot_fit().texts
