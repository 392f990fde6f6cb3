"""Forecasts that are combined, and written for a hub."""

import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from regions import STUDY, write

import calib

DAY, QUIET = "2024-11-14", {"seed": 1, "cores": 1, "progress": False}
VARIANTS = "[variants.wide]\ntargets.level.sd = 200\n"


def hub(locations=("01", "02", "NA"), unit="week", levels=(0.025, 0.5, 0.975), units="count"):
    saturdays = [f"{day:%Y-%m-%d}" for day in pd.date_range("2024-11-09", periods=9, freq="7D")]
    ids = {"reference_date": saturdays, "target": ["wk level"], "horizon": [-1, 0, 1]}
    ids |= {"location": list(locations), "target_end_date": saturdays}
    about = {"target_id": "wk level", "target_keys": {"target": "wk level"}, "target_units": units}
    task = {
        "task_ids": {key: {"required": None, "optional": values} for key, values in ids.items()},
        "output_type": {
            "quantile": {
                "output_type_id": {"required": list(levels)},
                "value": {"type": "double", "minimum": 0},
            }
        },
        "target_metadata": [about | {"is_step_ahead": True, "time_unit": unit}],
    }
    one = {"round_id_from_variable": True, "round_id": "reference_date", "model_tasks": [task]}
    return {"rounds": [one]}


@pytest.fixture(scope="module")
def members(tmp_path_factory):
    folder, found = write(tmp_path_factory.mktemp("members"), STUDY + VARIANTS), {}
    for name in ("base", "wide"):
        study = calib.load(folder, name).as_of(DAY)
        found[name] = study.fit_locations(**QUIET).forecast("2024-12-07")
        found[name].save(folder / name)
        study.backtest(["2024-10-10"], 14, locations=["NA"], out=folder / f"{name}-test", **QUIET)
    return folder, found


def quantiles(forecast):
    return forecast.table.filter(regex="^q").to_numpy()


def test_an_ensemble_averages_quantiles_equally_or_by_inverse_score(members, command_line):
    folder, found = members
    base, wide = map(quantiles, found.values())
    np.testing.assert_allclose(quantiles(calib.ensemble(found)), (base + wide) / 2)
    inverse = [1 / pd.read_csv(folder / f"{name}-test/backtest.csv").wis.mean() for name in found]
    weight, tests = inverse[0] / sum(inverse), f"--backtest {folder}/{{}}-test"
    both = f"ensemble {folder}/base {folder}/wide --out both"
    status, _, errors = command_line(f"{both} {tests.format('wide')} {tests.format('base')}")
    assert status == 2 and "in the forecasts' order" in errors
    assert command_line(f"{both} {tests.format('base')} {tests.format('wide')}")[0] == 0
    expected = weight * base + (1 - weight) * wide
    assert weight > 0.6
    np.testing.assert_allclose(quantiles(calib.open_forecast("both")), expected, rtol=1e-7)


def test_forecasts_of_other_data_or_dates_are_not_averaged(members):
    folder, found = members
    later = calib.load(folder).as_of("2024-11-21").fit_locations(**QUIET)
    with pytest.raises(calib.DataError, match="fitted to different data"):
        calib.ensemble({"a": found["base"], "b": later.forecast("2024-12-07")})
    with pytest.raises(calib.DataError, match="Forecast the same targets"):
        calib.ensemble({"a": later.forecast("2024-12-14"), "b": later.forecast("2024-12-07")})


def test_a_submission_has_the_hubs_rows_in_whole_numbers(members, command_line, tmp_path):
    folder, found = members
    (tmp_path / "tasks.json").write_text(json.dumps(hub()))
    command = f"submission {folder}/base --tasks tasks.json --reference-date 2024-11-23 --out a.csv"
    assert command_line(command)[0] == 0 and command_line(command)[0] == 2
    rows = pd.read_csv("a.csv", dtype=str, keep_default_na=False)
    assert len(rows) == 3 * 3 * 3 and set(rows.location) == {"01", "02", "NA"}
    table = found["base"].table.set_index(["location", "last_day"])
    for row in rows.itertuples():
        end = pd.Timestamp("2024-11-23") + pd.Timedelta(weeks=int(row.horizon))
        assert (row.reference_date, row.target_end_date) == ("2024-11-23", f"{end:%Y-%m-%d}")
        value = table.loc[(row.location, end), f"q{100 * float(row.output_type_id):g}"]
        assert row.value == str(round(max(value, 0)))


@pytest.mark.parametrize(
    ("tasks", "date", "words"),
    [
        (hub(), "2024-11-22", "no round on 2024-11-22.*2024-11-23"),
        (hub(), "2025-01-04", "asks for none of that"),
        (hub(locations=["01", "02"]), "2024-11-23", "Unknown location 'NA'"),
        (hub(unit="day"), "2024-11-23", "Quantiles cannot be added up or divided"),
        (hub(levels=[0.33]), "2024-11-23", "keeps only the usual 23"),
        ({"rounds": 1}, "2024-11-23", "not a hub's list of tasks"),
    ],
)
def test_what_a_hub_would_reject_is_refused(members, tasks, date, words):
    with pytest.raises(calib.DataError, match=words):
        members[1]["base"].submission(tasks, date)


def test_a_forecast_with_hindsight_is_flagged(members):
    with pytest.warns(calib.CalibWarning) as said:
        members[1]["base"].submission(hub(), "2024-11-09")
    assert any("after the reference date" in str(one.message) for one in said)


@pytest.mark.thorough
def test_a_flusight_round_passes_the_hubs_checks_and_ignores_later_data(data_folder, tmp_path):
    source, script = data_folder / "flusight", data_folder.parent / "scripts/check_flusight.py"
    tasks = pd.read_csv(source / "tasks.csv", dtype=str).query("location == '15'")[:1]
    date, as_of, _ = tasks.iloc[0]
    table = pd.read_csv(source / "vintages.csv.gz", dtype={"location": str})
    altered = table.assign(value=table.value.where(table.as_of <= as_of, 3 * table.value + 5))
    benchmark = calib.__path__[-1] + "/benchmarks/flusight.py"
    for name, data in (("same", table), ("altered", altered)):
        (given := tmp_path / name).mkdir()
        for file in ("locations.csv", "tasks.json"):
            (given / file).write_bytes((source / file).read_bytes())
        data.to_csv(given / "vintages.csv.gz", index=False)
        tasks.to_csv(given / "tasks.csv", index=False)
        subprocess.run([sys.executable, benchmark, given, given / "out"], check=True)
    files = [tmp_path / name / f"out/{date}.csv" for name in ("same", "altered")]
    assert files[0].read_bytes() == files[1].read_bytes()
    if script.exists():
        subprocess.run([sys.executable, script, source, files[0], date], check=True)


def test_scenarios_and_codes_keep_their_meaning(members):
    fits = calib.load(members[0]).as_of(DAY).fit_locations(["01"], **QUIET)
    half, twice = (fits.forecast("2024-12-07", [f"plan: rate * {k}"]) for k in (0.5, 2))
    with pytest.raises(calib.DataError, match="The scenario 'plan' is"):
        calib.ensemble({"half": half, "twice": twice})
    with pytest.raises(calib.DataError, match="which the hub also has"):
        half.submission(hub(), "2024-11-23", location="02")
    assert set(half.submission(hub(["X"]), "2024-11-23", location="X").location) == {"X"}
