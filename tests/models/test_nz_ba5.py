"""New Zealand's BA.5 study against the authors' program, and against what must hold anyway."""

import json

import numpy as np
import pandas as pd
import pytest

import calib
from calib.data import nz_ba5 as facts
from calib.models import nz_ba5
from calib.models.nz_ba5 import immunity, inputs, mixing
from calib.models.nz_ba5.parameters import SYNTHETIC_TRUTH, WHOLE_DAYS
from calib.posterior.density import Density, DensityOptions

CASES = ["prior_midpoint", "good_fit"]
COUNTS = ["cases", "admissions", "deaths"]


@pytest.fixture(scope="module")
def table(reference):
    def read(name):
        dated = name in CASES or name.startswith(("inputs/dose", "inputs/fit"))
        return pd.read_csv(reference / f"nz_ba5/{name}.csv", index_col=0, parse_dates=dated)

    return read


@pytest.fixture(scope="module")
def cases(reference):
    return json.loads((reference / "nz_ba5/cases.json").read_text())


@pytest.fixture(scope="module")
def prepared(data_folder):
    return inputs.read_inputs()


def with_states(study):
    m = study.model
    for name in ("S", "N", *(f"S: had dose {d}" for d in (1, 2, 3))):
        m.output(name, m._compartments[name])
    m.output("everyone", m.population("age"))
    return study


@pytest.fixture(scope="module")
def studies(data_folder):
    return {days: with_states(calib.load("nz_ba5", horizon=days)) for days in (489, 720)}


@pytest.fixture(scope="module")
def synthetic(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("CALIB_DATA", str(tmp_path_factory.mktemp("empty")))
        return with_states(calib.load("nz_ba5", inputs="synthetic", fitted_scales=True))


@pytest.fixture(scope="module")
def truth(synthetic):
    return {name: SYNTHETIC_TRUTH.get(name, 0.2) for name in synthetic._problem.priors.names}


def test_the_age_table_and_contacts_match(table, prepared):
    ages = table("inputs/age_parameters")
    pd.testing.assert_frame_equal(
        facts.BY_AGE[ages.columns], ages, check_names=False, rtol=1e-8, atol=0
    )
    np.testing.assert_array_equal(prepared.population, ages.N0)
    for i, matrix in enumerate(mixing.contact_matrices(prepared.contacts, prepared.population)):
        np.testing.assert_allclose(matrix, table(f"inputs/contact_M{i}"), rtol=1e-9)


def test_the_dose_rates_match(table, prepared):
    expected = table("inputs/dose_rates_T720")
    rates = [inputs.doses_per_day(totals, 720).loc[expected.index] for totals in prepared.doses]
    np.testing.assert_allclose(np.hstack(rates), expected, atol=1e-6)


def test_a_forecast_gets_every_dose_wherever_the_fit_ended(prepared):
    for totals in prepared.doses:
        short, long = (inputs.doses_per_day(totals, days) for days in (489, 2000))
        np.testing.assert_allclose(short.sum(), long.sum(), atol=1e-5)
        np.testing.assert_allclose(short.iloc[-1], 0, atol=1e-8)  # The value that is then held.


def test_the_immunity_tables_match(table):
    ladder, expected = immunity.LADDER, table("inputs/immunity")
    m = calib.Model("2022-01-01", "2022-01-01", immunity=ladder.levels)
    for variant, scale in (("BA2", None), ("BA5", immunity.BA5_TITRES)):
        for name, against in (("inf", immunity.INFECTION), ("sev", immunity.SEVERE_DISEASE)):
            m.output(f"e_{name}_{variant}", ladder.protection(m, against, scale))
    m.compartment("X", initial=1)
    for name, values in calib.Study(m).simulate().items():
        np.testing.assert_allclose(values, expected[name], rtol=1e-9)
    entries = {g: ladder.entry("infected", titre) for g, titre in immunity.AFTER_RECOVERY.items()}
    np.testing.assert_allclose(ladder.transitions(entries), table("inputs/Q_R"), atol=1e-10)
    curves = nz_ba5.immunity_curves(0.0045)
    fresh = curves["Infection with BA.5"]["3 doses"][0].item()
    assert fresh == pytest.approx(expected.e_inf_BA5[7])
    hybrid = curves["Severe disease with BA.2"]["2 doses and BA.2"][0].item()
    assert hybrid == pytest.approx(table("inputs/Q_R").loc[3].to_numpy() @ expected.e_sev_BA2)


def test_the_targets_match(table, studies):
    expected, terms = table("inputs/fit_targets"), studies[489]._problem.terms
    assert [term.name for term in terms] == list(expected)
    for term in terms:
        assert list(term.dates) == list(expected[term.name].dropna().index)
        np.testing.assert_allclose(term.observed, expected[term.name].dropna(), 1e-9, 1e-12)


def test_the_later_data_hold_the_second_waves_peaks(data_folder):
    later = nz_ba5.later_data()
    assert later.index[-1] == pd.Timestamp("2022-09-21")
    peaks = later.loc["2022-06-01":, [*COUNTS, "occupancy"]].max()
    np.testing.assert_allclose(peaks, [9996, 94.6, 25.3, 715], rtol=1e-3)


@pytest.mark.parametrize("case", CASES)
def test_the_outputs_match(case, cases, table, studies):
    result = studies[720].simulate(cases[case]["parameters"])
    expected = table(case).drop(columns="t")
    assert result.date[-1] == expected.index[-1]
    for name, values in expected.items():
        tolerance = 5e-4 if name.startswith("reinfection") else 1e-4
        np.testing.assert_allclose(
            result[name].sel(date=values.index), values, rtol=tolerance, err_msg=name
        )


@pytest.mark.parametrize("horizon", [489, 720])
@pytest.mark.parametrize("case", CASES)
def test_the_errors_match(case, horizon, cases, studies):
    errors = studies[horizon].errors(cases[case]["parameters"])
    errors["total"] = sum(errors.values())
    # Tighter than the 1e-4 required, which could not tell the two horizons of good_fit apart.
    assert errors == pytest.approx(cases[case][f"errors_T{horizon}"], abs=1e-5)


def test_the_state_before_the_epidemic_matches(cases, table, studies):
    state = studies[720].simulate(cases["prior_midpoint"]["parameters"]).sel(date="2022-01-01")
    ours = np.column_stack([state.N, *(state[f"S: had dose {d}"] for d in (1, 2, 3)), state.S])
    np.testing.assert_allclose(ours, table("prior_midpoint_state_2022-01-01"), 1e-5, 1e-2)


def test_dates_are_rounded_to_whole_days(cases, studies):
    study, values = studies[489], cases["good_fit"]["parameters"]
    for shift in (-0.49, 0.49):
        moved = values | {name: values[name] + shift for name in WHOLE_DAYS}
        assert study.errors(moved) == study.errors(values)


@pytest.mark.parametrize("case", CASES)
def test_the_priors_quantiles_are_the_authors_draws(case, cases, studies):
    """They make each parameter from a uniform z, and whole days by a floor."""
    priors, expected = studies[489].priors, cases[case]["parameters"]
    for name, z in zip(expected, cases[case]["z"], strict=False):
        low, high = (bound.data for bound in priors[name].owner.inputs[-2:])
        value = low + z * (high - low)
        assert (round(value) if name in WHOLE_DAYS else value) == pytest.approx(expected[name])


def test_the_scenarios_differ_by_one_parameter_that_acts_only_from_june(cases, studies):
    low = calib.load("nz_ba5", "low_escape")
    assert low.priors["r_VOC"] == 0.19
    values = cases["good_fit"]["parameters"]
    mild, harsh = (studies[720].simulate(values | {"r_VOC": r}).cases for r in (0.19, 0.59))
    before, after = slice("2022-01-25", "2022-06-01"), slice("2022-07-01", "2022-08-15")
    np.testing.assert_allclose(mild.sel(date=before), harsh.sel(date=before), rtol=1e-9)
    assert harsh.sel(date=after).max() > 1.5 * mild.sel(date=after).max()


def test_the_normalising_polynomial_is_the_inverse_spectral_radius():
    first, last = np.random.default_rng(0).random((2, 5, 5)) ** 3
    for b in (0, 0.137, 1):
        radius = np.abs(np.linalg.eigvals((1 - b) * first + b * last)).max()
        assert mixing.inverse_radius(first, last, b) * radius == pytest.approx(1, abs=1e-8)


def test_nobody_is_lost_and_the_strata_add_up(synthetic, truth):
    result = synthetic.simulate(truth)
    np.testing.assert_allclose(result.everyone, result.N, rtol=1e-10)
    assert result.cases.sum() > 5e5
    for name in COUNTS:
        for dim in ("age", "status"):
            parts = result[f"{name}_by_{dim}"].sum(dim)
            np.testing.assert_allclose(parts, result[name], rtol=1e-8, atol=1e-9)


def test_only_those_infected_before_count_as_reinfections(synthetic, truth):
    result = synthetic.simulate(truth).sel(date=slice("2022-03-01", None))
    share = result.cases_by_status.sel(status="infected") / result.cases
    # Cases lag infections by some days, while the share is rising.
    assert 0.5 < share[-1] / result.reinfection_share[-1] < 1
    assert (result.reinfection_share_reported < share).all()


def test_the_synthetic_study_is_labelled_and_favours_its_own_truth(synthetic, truth):
    assert synthetic.synthetic and "SYNTHETIC" in synthetic.notes[-1]
    assert synthetic.errors(truth)["cases"] < 0.01
    assert synthetic.errors(truth | {"R1": 2.1})["cases"] > 0.03


def test_the_likelihoods_gradient_matches_finite_differences(synthetic, truth):
    problem = synthetic._problem
    density, settings = Density(problem), DensityOptions(problem.control(1e-9), np.ones(0))
    (point,) = density.unconstrain(np.array([list(truth.values())]))
    differences = [
        (density(point + step, settings).logp - density(point - step, settings).logp) / 2e-4
        for step in 1e-4 * np.eye(point.size)
    ]
    gradient = density(point, settings, True).gradient
    np.testing.assert_allclose(gradient, differences, rtol=1e-4, atol=1e-5)
    for name in WHOLE_DAYS:  # Not rounded.
        assert synthetic.errors(truth | {name: truth[name] + 0.3}) != synthetic.errors(truth)


def test_what_cannot_be_right_is_refused(synthetic, truth):
    with pytest.raises(calib.ModelError, match="at least 489"):
        calib.load("nz_ba5", horizon=100)
    with pytest.raises(calib.SolverError):
        synthetic.simulate(truth | {"alpha_M": 1.5})
