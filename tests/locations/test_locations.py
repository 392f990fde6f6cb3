"""Many locations and seasons from one study file, against posteriors in closed form."""

import json
import tomllib

import numpy as np
import pandas as pd
import pytest
from regions import PEOPLE, SD, STUDY, known, posterior, versions, write
from scipy import stats

import calib
from calib.compiler import jit
from calib.workflow.learning import batch

DAY, QUIET = "2024-11-14", {"seed": 1, "cores": 1, "progress": False}
TABLE = versions()


def assert_normal(draws, mean, sd, doubt=0):
    """To four Monte Carlo errors at an ESS of 400. ``doubt`` is a further error in the mean."""
    assert abs(np.mean(draws) - mean) < 4 * np.hypot(sd / 20, doubt)
    assert abs(np.std(draws) / sd - 1) < 4 / np.sqrt(800)


def rate(fit):
    return fit.idata["posterior"]["rate"].values


def fits_written(monkeypatch):
    done, keep = [], batch.Batch._write
    monkeypatch.setattr(batch.Batch, "_write", lambda *a: done.append(a[2].title) or keep(*a))
    return done


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    folder = write(tmp_path_factory.mktemp("regions"))
    return folder, calib.load(folder).as_of(DAY).fit_locations(out=folder / "fits", **QUIET)


def test_each_location_has_its_own_data_and_population(fitted):
    folder, fits = fitted
    again = calib.open_locations(folder / "fits")
    assert list(again) == list(PEOPLE) and again.converged
    for code, people in PEOPLE.items():
        assert_normal(rate(again[code]), *posterior(known(TABLE, DAY, code), people))
    pd.testing.assert_frame_equal(again.summary(), fits.summary())
    page = (folder / "fits/report.html").read_text()
    assert "&lt;b&gt;Region NA" in page and "<b>Region" not in page
    assert "'=<b>Region 01" in (folder / "fits/locations.csv").read_text()


def test_the_forecast_is_each_predictive_distribution(fitted):
    table = fitted[1].forecast("2024-11-30").table.set_index(["location", "last_day"])
    assert list(table.loc["01"].index) == list(pd.date_range("2024-11-16", periods=3, freq="7D"))
    for code, people in PEOPLE.items():
        mean, sd = posterior(known(TABLE, DAY, code), people)
        exact = stats.norm(mean * people, np.hypot(sd * people, SD))
        for level in (0.1, 0.5, 0.9):
            found = exact.cdf(table.loc[code, f"q{100 * level:g}"])
            assert (abs(found - level) < 4 * np.sqrt(level * (1 - level) / 400)).all()


@pytest.mark.thorough
def test_data_after_the_day_change_nothing(fitted, tmp_path):
    """Later versions and later weeks are altered, and a later season is added."""
    later = TABLE.assign(value=TABLE.value.where(TABLE.as_of <= DAY, 5 * TABLE.value + 7))
    year = pd.Timedelta(weeks=52)
    next_season = TABLE[TABLE.date > "2024-02-01"].assign(
        as_of=lambda t: t.as_of + year, date=lambda t: t.date + year
    )
    study = STUDY.replace("[seasons]", "revised = 2\n[seasons]\nshare = { rate = 0.01 }")
    study += "share = { rate = 0.02 }\n"
    tables = []
    for name, table in (("same", TABLE), ("altered", pd.concat([later, next_season]))):
        loaded = calib.load(write(tmp_path / name, study, table)).as_of(DAY)
        tables.append(loaded.fit_locations(["02"], **QUIET).forecast("2024-12-07").table)
    pd.testing.assert_frame_equal(*tables, check_exact=True)


def test_locations_take_their_priors_from_the_total(tmp_path):
    study = calib.load(write(tmp_path, STUDY + "share = { rate = 0.004 }\n")).as_of(DAY)
    mean, sd = posterior(known(TABLE, DAY), sum(PEOPLE.values()))
    expected = posterior(known(TABLE, DAY, "01"), 1000, (mean, np.hypot(sd, 0.004)))
    for fit in (study.fit_locations(["01"], **QUIET)["01"], study.at("01").fit(**QUIET)):
        assert_normal(rate(fit), *expected, sd / 20)
        assert "The fit of regions, all locations" in fit.methods()
    with pytest.warns(calib.CalibWarning, match="uses the priors as written"):
        study.at("01").to_pymc()


@pytest.mark.thorough
def test_earlier_seasons_give_a_prior_that_covers_how_they_differ(tmp_path):
    text = STUDY.replace("[seasons]", "[seasons]\nshare = { rate = 0 }")
    study = calib.load(write(tmp_path, text)).as_of("2024-09-20")
    fit = study.fit(out=tmp_path / "run", **QUIET)
    spans = [("2022-09-07", "2023-08-31"), ("2023-09-07", "2024-08-31")]
    means, sds = np.transpose([posterior(known(TABLE, DAY, None, *s), 10_000) for s in spans])
    spread = np.sqrt(np.mean(sds**2) + 1.5 * means.var(ddof=1))
    assert_normal(fit.idata["prior"]["rate"].values, means.mean(), spread, sds[0] / 20)
    longer = study.fit(out=tmp_path / "run", resume=True, draws=2000, cores=1, progress=False)
    np.testing.assert_array_equal(rate(longer)[:, :100], rate(fit)[:, :100])


def test_the_latest_value_is_scaled_by_past_revisions(tmp_path):
    study = calib.load(write(tmp_path, STUDY.replace("[seasons]", "revised = 1\n[seasons]")))
    fit = study.as_of(DAY).at("NA").fit(**QUIET)
    assert abs(np.median(fit.idata["prior"]["level_reported_0"]) - 0.8) < 0.01
    assert "is taken to show 80% of its final value" in " ".join(fit.info["notes"])
    final = known(TABLE, "2030", "NA", until=DAY)
    assert_normal(rate(fit), *posterior(final, 6000), doubt=0.0003)  # The last weighs less.


def test_a_failure_stops_no_other_and_a_resumed_run_fits_only_what_is_missing(
    command_line, tmp_path, monkeypatch
):
    write(tmp_path / "s", people=PEOPLE | {"02": "many"})
    command = f"fit s --as-of {DAY} --cores 1 --out fits"
    status, printed, errors = command_line(f"{command} --seed 1")
    assert status == 3 and "FAILED: there is no fit for '=<b>Region 02'" in printed
    assert "Give a whole number of people" in errors
    status, _, errors = command_line("forecast fits --until 2024-11-30 --out ahead")
    assert status == 0 and "Region 02' has no forecast" in errors
    assert command_line(command)[0] == 2
    done = fits_written(monkeypatch)
    write(tmp_path / "s")
    assert command_line(f"{command} --resume")[0] == 0
    assert done == ["regions, =<b>Region 02"]
    write(tmp_path / "s", table=TABLE.assign(value=TABLE.value + (TABLE.location == "NA")))
    assert command_line(f"{command} --resume")[0] == 0
    assert done[1:] == ["regions, =<b>Region NA"]


@pytest.mark.thorough
def test_workers_give_the_same_draws_even_with_a_prior_that_pymc_builds_on_the_fly(tmp_path):
    prior = STUDY[STUDY.index("rate = {") : STUDY.index("\n[targets")]
    text = STUDY.replace(prior, 'rate = { family = "logitnormal", mu = -2, sigma = 1 }')
    study = calib.load(write(tmp_path, text + "share = { rate = 0.3 }\n")).as_of(DAY)
    alone, shared = (study.fit_locations(**QUIET | {"cores": cores}) for cores in (1, 2))
    assert shared.converged
    for code in PEOPLE:
        np.testing.assert_array_equal(rate(alone[code]), rate(shared[code]))


def test_locations_share_their_compiled_code(tmp_path, monkeypatch):
    study, sources = calib.load(write(tmp_path)).as_of(DAY), []
    find = jit._object_code
    monkeypatch.setattr(jit, "_object_code", lambda *a: sources[-1].add(a[0]) or find(*a))
    for code in ("01", "NA"):
        sources.append(set())
        study.at(code).fit(**QUIET)
    assert sources[1] and sources[1] <= sources[0]


def test_printed_priors_are_the_posterior_and_a_study_file_takes_them(fitted, command_line):
    run = fitted[0] / "fits/locations/02"
    status, printed, _ = command_line(f"priors {run} --between rate=0.01")
    mean, sd = posterior(known(TABLE, DAY, "02"), 3000)
    written = tomllib.loads(printed)["priors"]["rate"]
    assert status == 0 and abs(written["mean"] - mean) < 4 * sd / 20
    assert abs(np.sqrt(written["sd"] ** 2 - 0.01**2) / sd - 1) < 4 / np.sqrt(800)
    prior = STUDY[STUDY.index("[priors]") : STUDY.index("[targets")]
    study = calib.load(write(fitted[0] / "next", STUDY.replace(prior, printed)))
    same = calib.priors_from(run, between={"rate": 0.01})["rate"]
    for given in (study.priors["rate"], same):
        numbers = [float(x.eval()) for x in given.owner.inputs[-2:]]
        np.testing.assert_allclose(numbers, [written["mean"], written["sd"]], rtol=1e-5)


def test_a_back_test_sees_what_was_known_and_is_scored_on_what_is_known_now(tmp_path, monkeypatch):
    study, days = calib.load(write(tmp_path)), ["2023-11-16", DAY]
    settings = {"locations": ["01", "NA"], "out": tmp_path / "test", **QUIET}
    backtest = study.backtest(days[1:], 16, **settings)
    done = fits_written(monkeypatch)
    scores = study.backtest(days, 16, resume=True, **settings).scores
    assert len(done) == 2
    pd.testing.assert_frame_equal(scores[6:].reset_index(drop=True), backtest.scores)
    for day, since in zip(days, ("2023-09-07", "2024-09-07"), strict=True):
        rows = scores[(scores.cutoff == day) & (scores.location == "NA")]
        assert rows.horizon.tolist() == [1, 2, 3] and rows.days_ahead.tolist() == [2, 9, 16]
        final = known(TABLE, "2030", "NA", since=day)
        assert rows.observed.tolist() == final[:3].tolist()
        kept = calib.open_run(tmp_path / f"test/cutoffs/{day}/locations/NA")
        then = known(TABLE, day, "NA", since)
        assert kept.idata["observed_data"]["level"].values.tolist() == then.tolist()
        # A score is the mean absolute error of the quantiles' pinball losses, here on logs.
        mean, sd = posterior(then, 6000)
        levels = np.array([0.01, 0.025, *np.arange(1, 20) / 20, 0.975, 0.99])
        exact = np.log1p(stats.norm(6000 * mean, np.hypot(6000 * sd, SD)).ppf(levels))
        for row in rows.itertuples():
            miss = np.log1p(row.observed) - exact
            expected = 2 * np.maximum(levels * miss, (levels - 1) * miss).mean()
            assert abs(row.log_wis - expected) < 4 * (SD / row.observed) / 20
    opened = calib.compare({"a": tmp_path / "test", "b": tmp_path / "test"})
    assert "on the log scale" in opened.verdict and len(opened.summary("location")) == 4
    assert json.loads((tmp_path / "test/backtest.json").read_text())["as_known"]


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ('where = { location = "{location}" }', "", "fitted to these same data"),
        ('name = "name"', 'total = "XX"', "Unknown location 'XX'"),
        ('name = "name"', "share = { rat = 1 }", "'rate'"),
        ('name = "name"', "follow = { rate = 1 }", "random walk"),
        ('file = "model.py"', 'file = "model.py"\npopulation = 5', "gives each its own"),
        ('"1 September"', '"29 February"', "every year has"),
        ("sd = 40", 'sd = 40\nsince = "2024-10-01"', "which dates are fitted"),
    ],
)
def test_mistakes_are_named(old, new, words, tmp_path):
    with pytest.raises(calib.CalibError, match=words):
        calib.load(write(tmp_path, STUDY.replace(old, new)))
