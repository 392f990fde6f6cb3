"""The Australian inputs, against those that the authors' program prepares from the same files."""

import socket

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from calib.data import australia
from calib.models.australia.inputs import read_inputs, synthetic_inputs

RTOL = 1e-10  # the reference files have 12 significant digits


@pytest.fixture(scope="module")
def inputs(data_folder):
    return read_inputs()


@pytest.fixture(scope="module")
def expected(reference):
    def read(name):
        table = pd.read_csv(reference / "australia" / "inputs" / f"{name}.csv", index_col=0)
        return table.set_axis(pd.to_datetime(table.index)) if table.index.name == "date" else table

    return read


@pytest.fixture(scope="module")
def synthetic(tmp_path_factory):
    def refuse(*_, **__):
        pytest.fail("synthetic inputs tried to use the network")

    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("CALIB_DATA", str(tmp_path_factory.mktemp("empty")))
        patch.setattr(socket, "getaddrinfo", refuse)
        patch.setattr(socket.socket, "connect", refuse)
        return synthetic_inputs()


def assert_same(found, wanted):
    assert list(found.index) == list(wanted.index)
    assert_allclose(found, wanted, rtol=RTOL, equal_nan=False)


def test_population_matches(inputs, expected):
    assert list(inputs.population) == list(australia.PATCHES)
    assert_same(inputs.population, expected("population")[["wa", "other"]])
    totals = inputs.population.sum()
    assert totals["wa"] / totals.sum() == australia.WA_SHARE


@pytest.mark.parametrize("setting", australia.SETTINGS)
def test_contacts_match(inputs, expected, setting):
    rows = expected("contact_matrices").loc[setting]
    matrix = rows.pivot(index="age", columns="contact_age", values="contacts")
    assert_allclose(inputs.contacts[setting], matrix, rtol=RTOL)


def test_mobility_matches(inputs, expected):
    wanted = expected("mobility").drop(columns="t")
    assert list(inputs.mobility) == list(wanted)
    assert_same(inputs.mobility.loc[wanted.index], wanted)


@pytest.mark.parametrize("group", ["child", "booster"])
def test_vaccination_rates_match(inputs, expected, group):
    wanted = expected("vaccination")[f"rate_{group}"].dropna()
    assert_same(getattr(inputs, f"{group}_vaccination"), wanted)


def test_testing_ratio_matches(inputs, expected):
    ratio = expected("testing_ratio")["ratio"]
    assert_same(inputs.testing_ratio, ratio / ratio.iloc[0])


@pytest.mark.parametrize(
    ("field", "file", "column"),
    [
        ("cases", "target_cases", "value"),
        ("deaths", "target_deaths", "value"),
        ("deaths_corrected", "target_deaths", "value_corrected"),
    ],
)
def test_targets_match(inputs, expected, field, file, column):
    assert_same(getattr(inputs, field), expected(file)[column])


def test_fatality_ratios_match(expected):
    assert_same(pd.Series(australia.IFR, index=australia.AGES), expected("ifr")["ifr"])


def test_serosurveys_match(expected):
    rows = {
        pd.Timestamp(s.compared_on): [
            (s.compared_on - australia.DAY_ZERO).days,
            s.target,
            s.alpha,
            s.beta,
        ]
        for s in australia.SEROSURVEYS
    }
    assert_same(pd.DataFrame(rows).T, expected("target_seroprevalence"))


def test_each_serosurvey_beta_is_centred_on_its_target():
    for survey in australia.SEROSURVEYS:
        assert survey.alpha / (survey.alpha + survey.beta) == pytest.approx(survey.target, abs=1e-5)


@pytest.mark.parametrize("source", ["inputs", "synthetic"])
def test_curves_are_ready_to_interpolate(request, source):
    found = request.getfixturevalue(source)
    curves = found.mobility, found.child_vaccination, found.booster_vaccination, found.testing_ratio
    for curve in curves:
        assert isinstance(curve.index, pd.DatetimeIndex)
        assert curve.index.is_monotonic_increasing
        assert curve.index.is_unique
        assert np.isfinite(curve.to_numpy()).all()
    assert found.testing_ratio.iloc[0] == 1


def test_synthetic_inputs_resemble_australia(synthetic):
    assert tuple(synthetic.population.index) == australia.AGES
    totals = synthetic.population.sum()
    assert totals.sum() == pytest.approx(25.7e6, rel=0.01)
    assert totals["wa"] / totals.sum() == pytest.approx(0.107, abs=1e-3)
    assert tuple(synthetic.contacts) == australia.SETTINGS
    assert {(m.shape, m.dtype.name) for m in synthetic.contacts.values()} == {((16, 16), "float64")}
    radius = np.abs(np.linalg.eigvals(sum(synthetic.contacts.values()))).max()
    assert radius == pytest.approx(15.3, abs=0.1)
    assert synthetic.mobility.stack().between(0.45, 0.85).all()
    assert synthetic.testing_ratio.iloc[-1] == pytest.approx(0.45, abs=0.01)
    assert synthetic.cases is synthetic.deaths is synthetic.deaths_corrected is None


def test_synthetic_contacts_have_the_person_at_risk_in_rows(synthetic):
    # Pupils outnumber teachers, so a teacher meets more pupils than a pupil meets teachers.
    school = synthetic.contacts["school"]
    pupils, teachers = slice(1, 4), slice(6, 12)
    assert school[teachers, pupils].sum(axis=1).mean() > school[pupils, teachers].sum(axis=1).mean()


@pytest.mark.parametrize(("group", "coverage"), [("child", 0.39), ("booster", 0.88)])
def test_synthetic_campaigns_reach_the_stated_coverage(synthetic, group, coverage):
    daily_rate = getattr(synthetic, f"{group}_vaccination")
    assert 1 - np.exp(-daily_rate.sum()) == pytest.approx(coverage, abs=0.01)
