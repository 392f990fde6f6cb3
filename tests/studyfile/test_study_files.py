"""Study files: what they build, and where they say that mistakes are."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import calib
from calib.studyfile.priors import read_prior
from calib.support.compat import without_compilers

STUDY = """format = 1
[model]
starter = "seir"
population = 100_000
transmission = "constant"

[priors]
r0 = "95% between 1 and 3"
detected = "90% between 10% and 50%"

[fixed]
initial_infected = 20
initial_immune = 0
latent_days = 2
infectious_days = 3
cases_delay = 4
cases_delay_sd = 2

[targets.cases]
file = "data/cases.csv"
value = "n"
"""
VALUES = {"r0": 1.6, "detected": 0.3, "cases_dispersion": 20}
DATES = pd.date_range("2021-03-01", periods=21)
COUNTS = np.array(
    [9, 7, 12, 10, 15, 11, 14, 20, 17, 25, 22, 31, 28, 35, 41, 37, 52, 48, 60, 33, 15]
)


@pytest.fixture
def load(tmp_path):
    (tmp_path / "data").mkdir()
    pd.DataFrame({"day": DATES, "n": COUNTS}).to_csv(tmp_path / "data/cases.csv", index=False)

    def loaded(*changes, more="", **settings):
        text = STUDY
        for old, new in zip(changes[::2], changes[1::2], strict=True):
            assert old in text
            text = text.replace(old, new)
        (tmp_path / "study.toml").write_text(text + more)
        return calib.load(tmp_path, **settings)

    return loaded


def test_the_likelihood_is_that_of_the_data_and_the_starter(load):
    study = load(more="exclude = [2021-03-02]\nincomplete = [0.5, 0.25]")
    mean = study.simulate(VALUES)["cases"].sel(date=DATES).values * [*[1] * 19, 0.5, 0.25]
    terms = stats.nbinom.logpmf(COUNTS, 20, 20 / (20 + mean))
    assert study.log_likelihood(VALUES)["cases"] == pytest.approx(np.delete(terms, 1).sum())
    assert study.model.dates[[0, -1]].tolist() == [pd.Timestamp("2021-02-08"), DATES[-1]]


def test_fitted_completeness_rises_with_age(load):
    study = load(more='incomplete = 2\nlikelihood = "poisson"')
    values = {"r0": 1.6, "detected": 0.3, "cases_unreported_0": 0.6, "cases_unreported_1": 0.5}
    mean = study.simulate(values)["cases"].sel(date=DATES).values * [*[1] * 19, 0.7, 0.4]
    assert study.log_likelihood(values)["cases"] == pytest.approx(
        stats.poisson.logpmf(COUNTS, mean).sum()
    )


def test_variants_and_options_change_only_what_they_name(load):
    more = """
[variants.known]
fixed.detected = 0.5
targets.cases.likelihood = "poisson"
[variants.simple]
model.starter = "sir"
"""
    assert load(more=more).variant == "base"
    known = load(more=more, variant="known")
    assert known.priors["detected"] == 0.5 and "cases_dispersion" not in known.priors
    assert "latent_days" not in load(more=more, variant="simple").priors
    bigger = load(population="200000", stages=3)
    assert bigger.model.n_states == 8 and bigger.options == {"population": 200_000, "stages": 3}
    with pytest.raises(calib.ModelError, match="Did you mean 'stages'"):
        load(stage=3)


def test_strata_and_inputs_come_from_files(load, tmp_path):
    bands = ["0-9", "10-19", "20-64", "65+"]
    rows = [(day, band, i + 1) for day in DATES for i, band in enumerate(bands)]
    pd.DataFrame(rows, columns=["day", "band", "n"]).to_csv(
        tmp_path / "data/cases.csv", index=False
    )
    (tmp_path / "people.csv").write_text("age;people\n0-9;100\n10-19;200\n20-64;600\n65+;100\n")
    (tmp_path / "mix.csv").write_text("3,2\n1,4\n")
    pd.DataFrame({"day": DATES, "work": -np.arange(21.0)}).to_csv(
        tmp_path / "move.csv", index=False
    )
    (tmp_path / "survey.csv").write_text("day,pos,tested\n2021-03-20,9,80\n")
    model = 'population = { file = "people.csv" }\nages = [0, 20]\ncontacts = { file = "mix.csv" }'
    model += '\nmobility = { file = "move.csv" }'
    survey = '[targets.seroprevalence]\nfile = "survey.csv"\nvalue = "pos"'
    survey += '\ntotal = "tested"\nselect.age = "20+"'
    study = load(
        "population = 100_000",
        model,
        "[fixed]",
        "[fixed]\nmobility_effect = 0.7",
        more=f'by = "band"\n{survey}',
    )
    cases, _ = study._problem.terms
    assert cases.strata["age"][:2].tolist() == ["0-19", "20+"] and cases.observed[:2].tolist() == [
        3,
        7,
    ]
    outputs = study.simulate(VALUES | {"initial_infected": 1e-6})
    np.testing.assert_allclose(outputs["rt"][[0, -1]], [1.6, 1.6 * np.exp(-0.7)], rtol=1e-4)
    share = study.simulate(VALUES)["seroprevalence_by_age"].sel(date="2021-03-20", age="20+").item()
    assert study.log_likelihood(VALUES)["seroprevalence"] == pytest.approx(
        stats.binom.logpmf(9, 80, share)
    )
    assert {"study.toml", "people.csv", "mix.csv", "move.csv"} <= set(study._input_hashes)


def test_a_python_model_takes_its_keywords_from_the_file(load, tmp_path):
    (tmp_path / "mine.py").write_text(
        "import calib\n"
        "def model(start, end, size: int):\n"
        "    m = calib.Model(start, end)\n"
        "    X = m.compartment('X', initial=size)\n"
        "    m.output('cases', m.exit(X, mean_days=m.parameter('stay')).daily)\n"
        "    return m\n"
    )
    top = STUDY[: STUDY.index("[targets")]
    own = 'format = 1\n[model]\nfile = "mine.py"\nsize = 500'
    own += '\n[priors]\nstay = "95% between 5 and 50"\n'
    first = load(top, own).simulate({"stay": 10, "cases_dispersion": 1})["cases"][0]
    assert first == pytest.approx(500 * -np.expm1(-0.1))
    with pytest.raises(calib.ModelError, match=r"line 4, model.size: \"many\" is not valid"):
        load(top, own.replace("500", '"many"'))
    with pytest.raises(calib.ModelError, match=r"mine.py, line 4"):
        load(top, own.replace("500", "-1"))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("format = 1", "format = 2", "line 1, format: .*Upgrade calib"),
        ("format = 1", "", "Begin the file with `format = 1`"),
        ("[priors]", "[prior]", "line 7, prior: .*Did you mean 'priors'"),
        ("[priors]", "[priors", "not valid TOML.*line 7"),
        ('"seir"', '"sier"', "line 3, model.starter"),
        ("population", "populaton", "line 4, model.populaton: .*Did you mean 'population'"),
        ("100_000", '"1e5"', "line 4, model.population: .*Give a number"),
        ("100_000", "-5", "line 4, model.population: .*1 or more"),
        ("100_000", '1e5\ncountry = "Narnia"', "line 5, model.country"),
        ("100_000", "1e5\nages = [0, 15]", "line 5, model.ages: .*need a country"),
        ("100_000", '1e5\nweekday = [\n  "casez",\n]', "line 5, model.weekday"),
        ("100_000", "1e5\nstart = 2021-03-10", "targets.cases.file: .*needs the model from"),
        ("1 and 3", "3 and 1", "line 8, priors.r0: .*low to high"),
        ("1 and 3", "0 and 3", "line 8, priors.r0: .*above 0"),
        ("and 50%", "and 50", "line 9, priors.detected: A share lies between 0 and 1"),
        ('"95% between 1 and 3"', "2.5", r"line 8, priors.r0: .*belongs under \[fixed\]"),
        ('"95% between 1 and 3"', "\"__import__('os')\"", "line 8, priors.r0: .*is not a prior"),
        ('"95% between 1 and 3"', '{ family = "gamma", mean = 2 }', "takes mean and sd"),
        ("r0 =", "rO =", r"(?s)line 8, priors.rO: .*line 7, priors: r0 .* has no prior"),
        ("[fixed]", "[fixed]\nr0 = 2", "line 12, fixed.r0: It has a prior too"),
        ("immune = 0", "immune = 30", "line 13, fixed.initial_immune: 30 is not a share"),
        ("latent_days = 2", "latent_days = 0", "line 14, fixed.latent_days"),
        ("cases.csv", "gone.csv", "line 20, targets.cases.file: .*gone.csv"),
        ('"n"', '"nn"', "targets.cases.*'n'"),
        (
            '"n"',
            '"n"\nsum = "yes"\nweigth = 2',
            "(?s)line 22, targets.cases.sum.*line 23, .*'weight'",
        ),
        ('"n"', '"n"\nlikelihood = "binomial"', "line 22, targets.cases.likelihood: .*totals"),
        ('"n"', '"n"\nexclude = [2020-01-01]', "line 22, targets.cases.exclude"),
        ("targets.cases", "targets.case", "line 19, targets.case.output: .*Did you mean 'cases'"),
        ('"n"', '"n"\n[scenarios]\nx = "R0 * 2"', "line 23, scenarios.x: .*Did you mean 'r0'"),
        ('"n"', '"n"\n[scenarios]\nx = "halve it"', "line 23, scenarios.x: .*is not a change"),
    ],
)
def test_each_mistake_has_its_line_and_key(load, old, new, message):
    with pytest.raises(calib.CalibError, match=message):
        load(old, new)


def test_a_start_too_close_to_delayed_data_is_warned_of(load):
    assert not load()._warnings
    assert "starts too soon" in load("100_000", "1e5\nstart = 2021-02-27")._warnings[0]


@pytest.mark.parametrize(
    ("written", "is_share", "points", "shares"),
    [
        ("95% between 2 and 5", False, [2, 10**0.5, 5], [0.025, 0.5, 0.975]),
        ("80% between -1 and 3", False, [-1, 1, 3], [0.1, 0.5, 0.9]),
        ("90% between 0.5% and 0.9", True, [0.005, 0.9], [0.05, 0.95]),
        ("100% between 0 and 4", False, [1], [0.25]),
        ({"between": [2, 9], "family": "gamma"}, False, [2, 9], [0.025, 0.975]),
        (
            {"between": [0.01, 0.3], "family": "beta", "probability": 0.5},
            True,
            [0.01, 0.3],
            [0.25, 0.75],
        ),
        ({"family": "gamma", "mean": 4, "sd": 2}, False, [3], [stats.gamma.cdf(3, 4)]),
        ({"family": "gamma", "shape": 2, "scale": 3}, False, [3], [stats.gamma.cdf(1, 2)]),
        ({"family": "Log-Normal", "median": 3, "sigma": 1}, False, [3 * np.e], [stats.norm.cdf(1)]),
        ({"family": "beta", "mean": 0.5, "sd": 12**-0.5}, True, [0.3], [0.3]),
        ({"family": "exponential", "mean": 5}, False, [5], [1 - np.exp(-1)]),
        ({"family": "normal", "mean": 0, "sd": 1, "lower": 0}, False, [1], [stats.halfnorm.cdf(1)]),
    ],
)
def test_priors_have_the_quantiles_that_they_state(written, is_share, points, shares):
    with without_compilers():
        draws = pm.draw(
            pm.distributions.shape_utils.change_dist_size(
                read_prior(written, (), is_share), 40_000
            ),
            random_seed=1,
        )
    np.testing.assert_allclose((draws[:, None] < points).mean(axis=0), shares, atol=0.008)
