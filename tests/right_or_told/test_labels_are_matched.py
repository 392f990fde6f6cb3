"""Whatever has labels is matched by them, and an order that is in doubt is refused."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from plain_answers import NO_OTHER_WARNING, SOLVED, arrivals, date, dated, radius, solved
from scipy import optimize, stats
from small_models import START, model, run

import calib
from calib.likelihoods import Normal

pytestmark = NO_OTHER_WARNING

AGES = ["young", "old"]
BACKWARDS = pd.Series({"old": 7.0, "young": 2.0})
PEOPLE = pd.Series([60_000.0, 15_000.0], AGES)
RECIPROCAL = np.array([[8, 1], [4, 3.0]])  # Each group has 60,000 contacts a day with the other.


def value_of(m, quantity, **values):
    """On the first day."""
    m.compartment("unused")
    m.output("value", quantity + 0 * m.time)
    return run(m, **values)["value"].isel(date=0).values


# Integer labels


@pytest.mark.parametrize(
    "index",
    [pd.RangeIndex(30, -1, -15), pd.Index([30, 15, 0]), pd.Index(["30", "15", "0"])],
    ids=["range", "integers", "text"],
)
def test_evenly_spaced_integer_labels_are_labels(index):
    m = model(1, age=[0, 15, 30])
    people = m.compartment("people", "age", initial=pd.Series([300, 200, 100], index))
    deaths = value_of(m, people * m.parameter("risk", "age"), risk=pd.Series([0.5, 0.1, 0], index))
    assert_allclose(deaths, [0, 20, 150])


def test_row_numbers_that_are_the_labels_count_as_labels():
    m = model(1, doses=[2, 1, 0])
    assert_allclose(value_of(m, m.array(pd.Series([10, 11, 12]), "doses")), [12, 11, 10])


@pytest.mark.parametrize("labels", [["c", "b", "a"], [30, 20, 10]])
def test_row_numbers_that_are_not_the_labels_go_by_position(labels):
    m = model(1, group=labels)
    assert_allclose(value_of(m, m.array(pd.Series([4, 5, 6]), "group")), [4, 5, 6])


@pytest.mark.parametrize("index", [pd.RangeIndex(3, name="region"), pd.RangeIndex(2, 5)])
def test_other_integer_labels_are_refused(index):
    with pytest.raises(calib.ModelError, match=r"has the labels .* Use the same labels"):
        model(1, region=[1, 2, 3]).array(pd.Series([4, 5, 6], index), "region")


# Operands


def test_a_switch_between_contact_matrices_keeps_rows_as_rows():
    holidays, people, seeds = RECIPROCAL * [[0.25, 1], [1, 1]], PEOPLE.to_numpy(), np.array([9, 1])
    m = model(30, age=AGES)
    S = m.compartment("S", "age", initial=people - seeds)
    I = m.compartment("I", "age", initial=seeds)
    contacts = pt.switch(m.time < 12, m.matrix(RECIPROCAL, "age"), m.matrix(holidays, "age"))
    m.infection(S, I, by=I, rate=0.05, contacts=contacts)
    m.output("infected", I.at_end_of_day)

    def under(matrix):
        return lambda t, infected: 0.05 * (people - infected) * (matrix @ (infected / people))

    expected = solved(under(holidays), solved(under(RECIPROCAL), seeds, 12)[:, -1], 18)[:, -1]
    assert_allclose(run(m)["infected"][-1], expected, SOLVED)


@pytest.mark.parametrize(
    "given", [BACKWARDS, BACKWARDS.rename_axis("age").to_xarray()], ids=["pandas", "xarray"]
)
def test_operands_of_pytensors_functions_go_by_label(given):
    m = model(1, age=AGES)
    x = m.compartment("X", "age", initial=[3, 5])
    forms = {
        "product": (x * given, [6, 35]),
        "switch": (pt.switch(x > 4, given, 0), [0, 7]),
        "maximum": (pt.maximum(x, given), [3, 7]),
        "nested": (x + pt.sqr(given), [7, 54]),
    }
    for name, (quantity, _) in forms.items():
        m.output(name, quantity)
    result = run(m)
    for name, (_, expected) in forms.items():
        assert_allclose(result[name][0], expected, err_msg=name)


def test_a_pytensor_function_keeps_two_dimensions_of_one_length_apart():
    m = model(1, age=AGES, strain=["a", "b"])
    greater = pt.maximum(m.array([1, 5], "age"), m.array([2, 3], "strain"))
    assert_allclose(value_of(m, greater), [[2, 3], [5, 5]])


def test_an_operation_by_position_needs_labels_in_order():
    m = model(1, age=AGES)
    with pytest.raises(calib.ModelError, match=r"uses labelled data by position.*Reorder"):
        m.array(pt.cumsum(BACKWARDS), "age")
    assert_allclose(value_of(m, m.array(pt.cumsum(BACKWARDS[AGES]), "age")), [2, 9])


def test_a_vector_that_fits_two_dimensions_needs_a_name_or_labels():
    m = model(1, age=AGES, strain=["a", "b"])
    with pytest.raises(calib.ModelError, match="does not match exactly one"):
        m.time * np.array([2, 7])
    assert (m.time * BACKWARDS).dims == m.array([2, 7], "age").dims == ("age",)


def test_a_list_of_series_goes_by_label():
    rows = [BACKWARDS, pd.Series({"young": 1.0, "old": 3.0})]
    m = model(1, strain=["a", "b"], age=AGES)
    m.compartment("unused")
    m.output("known", m.array(rows, "strain", "age"))
    m.output("given", 1 * m.parameter("x", "strain", "age"))
    result = run(m, x=rows)
    assert_allclose(result["known"], [[2, 7], [1, 3]])
    assert_allclose(result["given"], [[2, 7], [1, 3]])


def test_a_matrix_out_of_order_needs_labels_on_both_sides():
    m = model(1, age=AGES)
    table = pd.DataFrame(RECIPROCAL[::-1, ::-1], columns=AGES[::-1])
    with pytest.raises(calib.ModelError, match=r"one side only.*Label both sides"):
        m.matrix(table, "age")
    assert_allclose(value_of(m, m.matrix(table.set_axis(AGES[::-1]), "age")), RECIPROCAL)


def test_the_columns_of_a_dated_input_go_by_label():
    m = model(1, age=[0, 15, 30])
    table = pd.DataFrame([[3, 2, 1]], [date(0)], pd.RangeIndex(30, -1, -15))
    assert_allclose(value_of(m, m.series(table, "age")), [1, 2, 3])


# Priors


def prior_centres(prior, **dimensions):
    """Of a prior with an SD of 1e-6."""
    m = model(1, **dimensions)
    m.output("level", m.compartment("X", *dimensions, initial=m.parameter("x", *dimensions)))
    drawn = pm.draw(calib.Study(m, {"x": prior}).to_pymc()["x"], random_seed=0, mode="FAST_COMPILE")
    return drawn.round(4).tolist()


def test_a_priors_vector_that_fits_two_dimensions_needs_an_axis_for_each():
    strata, centres = {"age": AGES, "sex": ["f", "m"]}, np.array([2.0, 7.0])
    with pytest.raises(calib.ModelError, match=r"could be by age or by sex.*values\[:, None\]"):
        prior_centres(pm.Normal.dist(centres, 1e-6), **strata)
    assert prior_centres(pm.Normal.dist(centres[:, None], 1e-6), **strata) == [[2, 2], [7, 7]]
    assert prior_centres(pm.Normal.dist(centres[None, :], 1e-6), **strata) == [[2, 7], [2, 7]]


def test_a_priors_arguments_go_by_label():
    assert prior_centres(pm.Normal.dist(BACKWARDS, 1e-6), age=AGES) == [2, 7]
    assert prior_centres(pm.LogNormal.dist(np.log(BACKWARDS), 1e-6), age=AGES) == [2, 7]


def test_a_priors_series_by_an_earlier_dimension_needs_a_table():
    strata = {"age": AGES, "sex": ["f", "m"]}
    with pytest.raises(calib.ModelError, match=r"not plainly by 'sex'.*Give a DataFrame"):
        prior_centres(pm.Normal.dist(BACKWARDS, 1e-6), **strata)
    table = pd.DataFrame({"m": BACKWARDS + 1, "f": BACKWARDS})
    assert prior_centres(pm.Normal.dist(table, 1e-6), **strata) == [[2, 3], [7, 8]]


def test_a_parent_prior_is_not_laid_along_another_dimension():
    m = model(1, age=AGES, sex=["f", "m"])
    level = m.parameter("x", "age", "sex") + m.parameter("mean", "age")
    m.compartment("X", "age", "sex", initial=level)
    mean = pm.Normal.dist([2, 7], 1e-6)
    with pytest.raises(calib.ModelError, match=r"would be laid along.*Index it, as in \[:, None\]"):
        calib.Study(m, {"mean": mean, "x": pm.Normal.dist(mean, 1e-6)}).to_pymc()
    indexed = calib.Study(m, {"mean": mean, "x": pm.Normal.dist(mean[:, None], 1e-6)}).to_pymc()
    drawn = pm.draw(indexed["x"], random_seed=0, mode="FAST_COMPILE")
    assert_allclose(drawn, [[2, 2], [7, 7]], atol=1e-4)


PRIOR_FIRST = """
import pandas as pd
import pymc as pm
import calib

prior = pm.Normal.dist(pd.Series({"old": 7.0, "young": 2.0}), 1e-6)
m = calib.Model("2020-01-01", "2020-01-01", age=["young", "old"])
m.compartment("X", "age", initial=m.parameter("x", "age"))
drawn = pm.draw(calib.Study(m, {"x": prior}).to_pymc()["x"], random_seed=0, mode="FAST_COMPILE")
print(drawn.round().tolist())
"""


def test_a_prior_that_is_written_before_any_model_keeps_its_labels():
    command, root = [sys.executable, "-c", PRIOR_FIRST], Path(__file__).parents[2]
    assert subprocess.check_output(command, cwd=root, text=True).strip() == "[2.0, 7.0]"


# Other arguments


def test_a_simulators_results_go_by_label():
    def simulator(values, days, rng):
        return {"cases": pd.DataFrame([BACKWARDS] * days)}

    m = model(3, age=AGES)
    m.output("cases", m.simulator(simulator, [], {"cases": ["age"]})["cases"])
    assert_allclose(calib.Study(m).simulate(seed=1)["cases"], [[2, 7]] * 3)


@pytest.mark.parametrize("container", [dict, pd.Series])
def test_a_delay_with_labels_goes_by_lag(container):
    m = model(5)
    m.output("reports", arrivals(m, 100).delayed(container({3: 0.75, 1: 0.25})))
    assert_allclose(run(m)["reports"], [0, 25, 25, 100, 100], SOLVED)


def test_the_widths_of_age_bands_go_by_label():
    m = model(200, age=["0", "1-4", "5+"])
    people = m.compartment("people", "age", initial=[1, 0, 0])
    calib.blocks.ageing(m, people, pd.Series({"1-4": 4, "0": 1}))
    years = np.arange(200) / 365.25
    result = run(m)["people"]
    assert_allclose(result[:, 0], np.exp(-years), SOLVED)
    assert_allclose(result[:, 1], (np.exp(-years / 4) - np.exp(-years)) * 4 / 3, atol=SOLVED)


def test_a_plain_argument_beside_data_needs_the_datas_own_layout():
    m = model(3, age=AGES)
    m.output("level", m.compartment("X", "age", initial=[2, 7]))
    data = pd.DataFrame({"old": dated([8, 7, 5]), "young": dated([2, 3, 1])})
    sd = pd.DataFrame({"young": dated([1, 2, 3]), "old": dated([4, 5, 6])})
    with pytest.raises(calib.DataError, match="not clear which observation each number belongs"):
        Normal("level", data, sd.to_numpy().T)
    expected = stats.norm.logpdf(data[AGES], [2, 7], sd[AGES]).sum()
    by_stratum = xr.DataArray(sd, dims=["date", "age"]).T
    for given in (sd, by_stratum, sd[data.columns].to_numpy()):
        study = calib.Study(m, {}, [Normal("level", data, given)])
        assert study.log_likelihood()["level"] == pytest.approx(expected)


# Starters and contact matrices

KNOWN = {"r0": 2, "initial_infected": 1e-3, "initial_immune": 0, "infectious_days": 2}


def starter(days, **options):
    return calib.starter(
        START, date(days - 1), PEOPLE, structure="sir", stages=1, transmission="constant", **options
    )


def test_a_transposed_contact_matrix_warns_and_its_transpose_gives_the_final_size():
    with pytest.warns(calib.CalibWarning, match=r"seems to be transposed.*Row a and column b"):
        run(starter(150, contacts=RECIPROCAL.T, outputs=[]), **KNOWN)
    result = run(starter(150, contacts=RECIPROCAL, outputs=[]), **KNOWN)
    generation = 2 * RECIPROCAL / radius(RECIPROCAL)
    attack = optimize.fixed_point(lambda z: -np.expm1(-generation @ z), [0.9, 0.9])
    assert attack.min() > 0.5
    assert_allclose(result["infections_by_age"].sum("date") / PEOPLE.to_numpy(), attack, SOLVED)


def test_a_survey_that_is_only_roughly_reciprocal_gives_no_warning():
    run(starter(2, contacts=RECIPROCAL * [[1, 1.2], [0.85, 1]], outputs=[]), **KNOWN)


def test_a_starters_profiles_and_contacts_go_by_label():
    contacts = pd.DataFrame(RECIPROCAL, AGES, AGES).iloc[::-1, ::-1]
    profiles = {"susceptibility": BACKWARDS, "detected": BACKWARDS.to_dict()}
    reporting = {"detected": 0.1, "cases_delay": 2, "cases_delay_sd": 1}
    labelled = run(starter(8, contacts=contacts, age_profiles=profiles), **KNOWN, **reporting)
    profiles = dict.fromkeys(profiles, (2, 7))
    plain = run(starter(8, contacts=RECIPROCAL, age_profiles=profiles), **KNOWN, **reporting)
    xr.testing.assert_allclose(labelled, plain, rtol=SOLVED, atol=0)
