"""The total that calib adds up, when locations report late, stop, or publish on other days."""

import pandas as pd
import pytest
from regions import MODEL, PEOPLE, STUDY, known, versions, write

import calib

TABLE, END = versions(), "2030"
QUIET = {"seed": 1, "cores": 1, "progress": False}


def data_and_people(study):
    level = study.simulate({"rate": 1}).level.values[0]
    return study._problem.terms[0].observed.tolist(), level


def test_a_late_location_costs_the_total_that_week_and_no_more(tmp_path):
    table = TABLE[(TABLE.location != "NA") | (TABLE.date < TABLE.date.max())]
    study = calib.load(write(tmp_path, table=table))
    assert data_and_people(study) == (known(TABLE, END)[:-1].tolist(), 10_000)
    assert data_and_people(study.at("01")) == (known(TABLE, END, "01").tolist(), 1000)


@pytest.mark.parametrize("last", ["2024-08-01", "2024-11-01"])
@pytest.mark.parametrize("absent", ["", 'absent = "missing"\n'])
def test_a_location_that_stopped_is_left_out_with_its_people(last, absent, tmp_path):
    table = TABLE[(TABLE.location != "NA") | (TABLE.date < last)]
    text = STUDY.replace("[seasons]", f"{absent}[seasons]") + "share = { rate = 0.01 }\n"
    study = calib.load(write(tmp_path, text, table))
    assert data_and_people(study) == (known(TABLE[TABLE.location != "NA"], END).tolist(), 4000)
    assert data_and_people(study.at("01"))[0] == known(TABLE, END, "01").tolist()
    forecast = study.fit_locations(["01"], **QUIET).forecast("2025-02-08")
    assert "The total leaves out '=<b>Region NA'" in " ".join(forecast.warnings)


def test_a_named_total_that_lacks_the_season_sends_no_location_back(tmp_path):
    table = TABLE[(TABLE.location != "NA") | (TABLE.date < "2024-08-01")]
    study = calib.load(write(tmp_path, STUDY + 'total = "NA"\n', table))
    with pytest.raises(calib.CalibError, match="but the total's do not"):
        study.at("01")


def test_days_of_publication_and_row_numbers_are_not_series(tmp_path):
    shift = pd.to_timedelta(TABLE.location.map({"01": 2, "02": 1, "NA": 0}), "D")
    table = TABLE.assign(as_of=TABLE.as_of + shift)
    table.insert(0, "id", [f"row{i}" for i in range(len(table))])
    expected = known(TABLE, END).tolist()
    assert data_and_people(calib.load(write(tmp_path, table=table)))[0] == expected
    given = {"date": "date", "value": "value", "period": "week_ending", "since": "2024-09-01"}
    given |= {"vintage": "as_of", "sum": True}
    found = calib.read_series(tmp_path / "data.csv", where={"location": list(PEOPLE)}, **given)
    assert found.values.tolist() == expected
    assert "differ in 'location'" in " ".join(
        calib.read_series(tmp_path / "data.csv", **given).warnings
    )
    write(tmp_path, table=table.assign(as_of=TABLE.as_of))
    assert calib.read_series(tmp_path / "data.csv", **given).values.tolist() == expected


def test_rates_and_doubtful_populations_and_priors_are_refused(tmp_path):
    shared = STUDY + "share = { rate = 0.01 }\n"
    with pytest.raises(calib.CalibError, match="wrong for rates"):
        calib.load(write(tmp_path, shared, TABLE.assign(value=TABLE.value / 997)))
    study = calib.load(write(tmp_path, people={"01": "1.200.000", "02": "680.000", "NA": "5,000"}))
    assert data_and_people(study)[1] == 1_205_000
    with pytest.raises(calib.CalibError, match="in digits alone"):
        study.at("02")
    both = 'priors = { rate = "95% between 1 and 2" }\n[variants.a]\nfixed.rate = 0.2\n'
    with pytest.raises(calib.CalibError, match="Say which the locations are to have"):
        calib.load(write(tmp_path, STUDY + both), "a")


ALONE = STUDY[: STUDY.index("[seasons]")].replace('where = { location = "{location}" }\n', "")
ALONE = ALONE.replace('"model.py"', '"model.py"\npopulation = 1000')
DAYS = pd.date_range("2024-09-01", periods=70)


def test_daily_versions_of_weekly_sums_are_matched_to_the_day(tmp_path):
    """A day's count is half there on the next day, and whole on the one after."""
    rows = [(d + pd.Timedelta(days=n), d, 500 * n) for d in DAYS for n in (1, 2)]
    table = pd.DataFrame(rows, columns=["as_of", "date", "value"])
    text = ALONE.replace('period = "week_ending"', 'resample = "week"\nweek = "iso"\nrevised = 1')
    study = calib.load(write(tmp_path, text, table))
    for day, share in (("2024-11-04", "93%"), ("2024-11-07", "100%")):
        assert f"taken to show {share} of" in " ".join(study.as_of(day).notes)


def test_a_later_correction_is_not_spread_into_the_past(tmp_path):
    table = pd.DataFrame({"date": DAYS, "value": [100] * 60 + [-3000] + [100] * 9})
    text = ALONE.replace('period = "week_ending"', 'negative = "spread"')
    study = calib.load(write(tmp_path, text, table)).as_of("2024-09-30")
    assert data_and_people(study)[0] == [100] * 30


def test_a_back_test_sees_an_input_as_it_was_published(tmp_path):
    table = pd.DataFrame({"date": DAYS, "value": 100})
    text = ALONE.replace('period = "week_ending"', "")
    write(
        tmp_path, text.replace("[priors]", 'x = { file = "x.csv", value = "x" }\n[priors]'), table
    )
    model = MODEL.replace("population)", "population, x)")
    (tmp_path / "model.py").write_text(model.replace("0 * m.time", "m.series(x, outside='hold')"))
    first = pd.DataFrame({"as_of": DAYS, "date": DAYS, "x": 0})
    later = first[49:].assign(as_of=pd.Timestamp("2025-03-01"), x=500)
    pd.concat([first, later]).to_csv(tmp_path / "x.csv", index=False)
    scores = calib.load(tmp_path).backtest([DAYS[49]], 5, **QUIET).scores
    assert (
        abs(scores.q50 - 100) < 15
    ).all()  # Four errors of a median of 400 draws, and the fit's.
