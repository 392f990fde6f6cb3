"""The starter models against theory, and `calib init` and `calib check`."""

import json
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import calib

VALUES = {"r0": 1.8, "initial_infected": 1e-3, "initial_immune": 0, "infectious_days": 3}


def simulated(m, **values):
    known = (
        VALUES | {"latent_days": 2, "detected": 0.4, "cases_delay": 5, "cases_delay_sd": 2} | values
    )
    return calib.Study(m).simulate({k: v for k, v in known.items() if k in m._parameters})


@pytest.mark.parametrize("structure", ["sir", "seir"])
def test_the_final_size_is_kermack_and_mckendricks(structure):
    m = calib.starter(
        "2020-01-01",
        "2021-06-30",
        1e6,
        structure=structure,
        transmission="constant",
        outputs=["cases", "seroprevalence"],
    )
    outputs = simulated(m, initial_immune=0.2)
    attack = optimize.brentq(lambda z: z - 0.8 * (1 - np.exp(-1.8 * z)), 0.01, 1)
    assert outputs["seroprevalence"][-1] == pytest.approx(0.2 + attack, rel=1e-5)
    assert outputs["cases"].sum() == pytest.approx(0.4e6 * attack, rel=1e-5)


def test_with_waning_the_epidemic_settles_where_rt_is_one():
    m = calib.starter(
        "2020-01-01",
        "2023-01-01",
        1e6,
        structure="seirs",
        transmission="constant",
        outputs=["seroprevalence"],
    )
    assert simulated(m, immunity_days=30)["seroprevalence"][-1] == pytest.approx(
        1 - 1 / 1.8, rel=1e-4
    )


def test_r0_change_points_weekdays_and_age_profiles_mean_what_they_say():
    people, contacts = calib.data.demography("AT", [0, 18, 65])
    profiles = {"susceptibility": [0.5, 1, 1], "detected": [1, 2, 4]}
    settings = {"change_points": ["2020-01-20"], "weekday": ["cases"], "age_profiles": profiles}
    m = calib.starter(
        "2020-01-01", "2020-02-09", people, contacts=contacts, transmission="constant", **settings
    )
    even, weekend = np.full(7, 1 / 7), np.array([0, 0, 0, 0, 0, 0.5, 0.5])
    outputs, lumpy = (
        simulated(m, change=0.5, cases_weekday=shares, cases_delay=0.01, cases_delay_sd=0.01)
        for shares in (even, weekend)
    )
    np.testing.assert_allclose(outputs["rt"][[18, 19]], [1.8, 0.9], rtol=1e-5)
    np.testing.assert_allclose(lumpy["cases"] / outputs["cases"], 3.5 * (m.dates.day_of_week >= 5))
    shares = (outputs["cases_by_age"] / outputs["infections_by_age"])[-1].values
    np.testing.assert_allclose(shares / shares[0], [1, 2, 4])
    assert np.average(shares, weights=people) == pytest.approx(0.4)
    np.testing.assert_allclose(outputs["cases_by_age"].sum("age"), outputs["cases"])


def test_a_countrys_contacts_are_reciprocal_and_survive_merging():
    people, contacts = calib.data.demography("Austria")
    merged_people, merged = calib.data.demography("Austria", [0, 12, 80])
    assert people.sum() == pytest.approx(8.92e6, rel=0.01)  # Statistics Austria, 2020.
    assert merged_people.sum() == pytest.approx(people.sum())
    assert (merged_people @ merged).sum() == pytest.approx((people @ contacts).sum())
    meetings = merged.mul(merged_people, axis=0)
    np.testing.assert_allclose(meetings, meetings.T)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"structure": "SIR"}, "structure names 'SIR'"),
        ({"transmission": "spline"}, "Choose among .'smooth'"),
        ({"outputs": ["death"]}, "outputs names 'death'"),
        ({"outputs": "deaths"}, "Give a list"),
        ({"weekday": ["deaths"]}, "Choose among .'cases'.\\."),
        ({"by_age": ["cases"]}, "by_age names 'cases'"),
        ({"age_profiles": {"fatality": [1, 2]}}, "age_profiles names 'fatality'"),
        ({"population": [1e6, 2e6]}, "Series by age band"),
    ],
)
def test_a_starter_refuses_a_choice_that_it_does_not_have(keywords, message):
    people = {"population": pd.Series([1e6, 2e6], ["0-19", "20+"])}
    with pytest.raises(calib.ModelError, match=message):
        calib.starter("2020-01-01", "2020-03-01", **people | keywords)


def written(folder):
    return tomllib.loads(Path(folder, "study.toml").read_text(encoding="utf-8"))


def export(values, frequency="D", name="export.csv", column="n"):
    dates = pd.date_range("2021-01-04", periods=len(values), freq=frequency)
    pd.DataFrame({"day": dates, column: values}).to_csv(name, index=False)


WAVE = np.random.default_rng(0).poisson(1000 / np.cosh(np.arange(-42, 42) / 30))


def test_init_picks_its_defaults_from_the_data(command_line):
    export(WAVE)
    status, _, errors = command_line("init plain --data export.csv --population 1,000,000")
    assert status == 0 and "Warning" not in errors
    plain = written("plain")
    assert "weekday" not in plain["model"] and "incomplete" not in plain["targets"]["cases"]
    assert (
        plain["fixed"]["detected"] == 0.3
        and "cannot be\n# identified" in Path("plain/study.toml").read_text()
    )

    export(
        (WAVE * np.tile([1, 1, 1, 1, 1, 0.6, 0.6], 12) * [*[1] * 83, 0.3]).round(),
        column='odd "name"',
    )
    assert (
        command_line("""init lumpy --data export.csv --value 'odd "name"' --population 2e5""")[0]
        == 0
    )
    lumpy = written("lumpy")
    assert lumpy["model"]["weekday"] == ["cases"] and lumpy["targets"]["cases"]["incomplete"] == 3
    assert lumpy["fixed"]["detected"] > 0.5  # Or else most people would have been infected.
    Path("export.csv").unlink()
    assert len(calib.load(Path("lumpy").rename("moved")).targets) == 1


@pytest.mark.parametrize(
    ("values", "frequency", "doubt"),
    [(WAVE / 7, "D", "rates per 100,000"), (np.tile(WAVE, 10), "7D", "only every 42 days")],
)
def test_init_doubts_rates_and_many_years_and_so_do_results(command_line, values, frequency, doubt):
    export(values, frequency)
    command = f"init new --data export.csv --population 9e6 --period {frequency[:-1] or 1}"
    status, _, errors = command_line(command)
    assert status == 0 and doubt in errors and doubt in written("new")["notes"][0]


def test_init_refuses_what_cannot_be_fitted_and_overwrites_nothing(command_line):
    export(WAVE.cumsum(), name="total.csv")
    export(WAVE[:20], "7D", name="weekly.csv")
    export(WAVE)
    pd.read_csv("export.csv").assign(tests=5000).to_csv("tests.csv", index=False)
    for arguments, message in {
        "--data total.csv --population 1e6": "--cumulative",
        "--data weekly.csv --population 1e6": "--period",
        "--data tests.csv --value n --total tests --population 1e6": "For test positivity",
        "--data export.csv": "--population",
        "--data export.csv --population 8.9": "whole number",
        "--data export.csv --population 1000": "more than the population",
        "--value n": "--data FILE",
        "--model sirs": "Did you mean 'seirs'",
    }.items():
        status, out, errors = command_line(f"init new {arguments}")
        assert (status, out) == (2, "") and message in errors and not Path("new").exists()
    assert command_line("init new")[0] == 0
    Path("new/study.toml").write_text("mine")
    assert command_line("init new")[0] == 2 and Path("new/study.toml").read_text() == "mine"


@pytest.mark.parametrize("more", ["--model sir", "--model seirs --output deaths", "--python"])
def test_what_init_writes_is_a_complete_study(command_line, more):
    export(WAVE // 50)
    assert command_line(f"init new --data export.csv --country Austria {more}")[0] == 0
    study = calib.load("new")
    assert not study._warnings and "transmission_steps" in study.methods()


def test_init_takes_age_bands_and_surveys(command_line):
    rows = [
        (day, band, n)
        for day, n in zip(pd.date_range("2021-01-04", periods=84), WAVE, strict=True)
        for band in ("00-14", "15-59", "60+")
    ]
    pd.DataFrame(rows, columns=["day", "band", "n"]).to_csv("ages.csv", index=False)
    assert command_line("init ages --data ages.csv --by band --country DE")[0] == 0
    assert set(calib.load("ages")._problem.terms[0].strata["age"]) == {"0-14", "15-59", "60+"}
    Path("survey.csv").write_text(
        "day,pos,n\n2021-01-04,5,200\n2021-02-01,19,210\n2021-03-20,30,190\n"
    )
    assert (
        command_line("init survey --data survey.csv --value pos --total n --population 1e6")[0] == 0
    )
    assert calib.load("survey").targets[0].name == "seroprevalence"


def test_check_shows_the_data_the_priors_and_the_time(command_line):
    command_line("init new")
    status, out, _ = command_line("check new --seed 1 --cores 1 --out look")
    assert status == 0 and Path("look/check.html").exists()
    for expected in (
        "SYNTHETIC",
        "70 values from 2024-01-01",
        "Starting points",
        "Solver accuracy",
        "Roughly",
        "Ready to fit",
    ):
        assert expected in out
    text = Path("new/study.toml").read_text().replace("between 0.6 and 3", "between 0.2 and 0.3")
    Path("new/study.toml").write_text(text)
    _, out, errors = command_line("check new --sampler abc --seed 1 --cores 1")
    assert "lie mostly above what the priors predict" in errors and "Ready" not in out


REAL = {
    "england": "ukhsa_england_cases.csv --value newCasesBySpecimenDate --since 2020-09-01 "
    "--until 2021-02-28 --population 56500000",
    "austria": "austria_covid_timeline.csv --date Time --value AnzahlFaelle --since 2020-09-01 "
    "--until 2020-12-31 --where Bundesland=Österreich --population 8900000",
    "germany": "rki_influenza_weekly.tsv --value Fallzahl --where Region=Deutschland "
    "--where Altersgruppe=00+ --since 2024-09-30 --until 2025-05-18 --population 83500000",
    "england-two-years": "ukhsa_england_cases.csv --value newCasesBySpecimenDate "
    "--population 56500000",
    "germany-six-seasons": "rki_influenza_weekly.tsv --value Fallzahl --where Region=Deutschland "
    "--where Altersgruppe=00+ --population 83500000",
}


@pytest.mark.slow
@pytest.mark.parametrize("place", REAL)
def test_init_then_fit_follows_real_data(command_line, data_folder, place):
    assert command_line(f"init new --data {data_folder}/surveillance/{REAL[place]}")[0] == 0
    assert command_line("fit new --seed 1 --out run")[0] == 0
    coverage = json.loads(Path("run/run.json").read_text())["targets"]["cases"]["coverage"]
    assert 0.85 <= coverage <= 0.99
