"""Whatever calib's own parsers are given, they give the right result or a `CalibError`.

The inputs are the same on every run. CALIB_FUZZ_EXAMPLES=5000 tries that many for each cheap
parser, and a share of that for those that build a model.
"""

import copy
import datetime as dt
import json
import os
import shutil
import signal
import tomllib
import warnings
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from hypothesis import HealthCheck, Phase, given, settings
from hypothesis import strategies as st
from scipy import special, stats
from small_models import model

import calib
from calib.errors import CalibError
from calib.forecasting.scenarios import as_scenarios
from calib.model.symbols.calendar import Calendar, as_date, as_dates
from calib.results.saved_model import SavedModel
from calib.results.store import read_trace, write_record
from calib.studyfile.document import toml_key, toml_value, typed
from calib.studyfile.priors import read_prior

FIXTURE = Path(__file__).parent / "fixtures" / "version-1"
EXAMPLES = int(os.environ.get("CALIB_FUZZ_EXAMPLES", "20"))
SECONDS = 30  # Of processor time, for one input.


def fuzz(share=1.0, **strategies):
    chosen = settings(
        max_examples=max(3, int(EXAMPLES * share)),
        derandomize=True,
        deadline=None,
        database=None,
        suppress_health_check=list(HealthCheck),
        phases=[Phase.generate, Phase.shrink],
    )
    return lambda test: chosen(given(**strategies)(test))


class Hang(BaseException):
    """Not an `Exception`, which a reader might turn into a message."""


@contextmanager
def limited_time():
    def stop(*_):
        raise Hang

    can_time = hasattr(signal, "setitimer")
    if can_time:
        before = signal.signal(signal.SIGVTALRM, stop)
        signal.setitimer(signal.ITIMER_VIRTUAL, SECONDS)
    try:
        yield
    finally:
        if can_time:
            signal.setitimer(signal.ITIMER_VIRTUAL, 0)
            signal.signal(signal.SIGVTALRM, before)


@contextmanager
def result_or_refusal():
    with limited_time(), warnings.catch_warnings(), suppress(CalibError):
        warnings.simplefilter("ignore")
        yield


def one_of(*values):
    return st.sampled_from(values)


PIECES = [*"0179-+.,:;/ *=%[]_eTWZ\"'\\\n\0²٣", "00", "99", "1e999", "9" * 30, " from ", " and "]


@st.composite
def garbled(draw, texts):
    text = draw(texts)
    for _ in range(draw(st.integers(1, 3))):
        at, cut = draw(st.integers(0, len(text))), draw(st.integers(0, 3))
        text = (
            text[:at] + draw(one_of("", *PIECES) | st.characters(codec="utf-8")) + text[at + cut :]
        )
    return text


NUMBERS = one_of(0, 1, -1, 2, 7, 0.5, 1.5, -0.5, 40, 1000, 10**9, 10**30, 1e-300, 1e300)
NUMBERS |= one_of(float("nan"), float("inf"))
ODD = NUMBERS | one_of(True, False, "", "x", "1", "\0", "~nobody-at-all/x", [], {}, [[]], ["x"])
ODD |= st.lists(NUMBERS, min_size=1, max_size=3) | one_of([[1, 2], [3]], [[1, 2]], {"x": 1})


def places(tree, path=()):
    if isinstance(tree, dict | list):
        for key in tree if isinstance(tree, dict) else range(len(tree)):
            yield (*path, key)
            yield from places(tree[key], (*path, key))


def edits(paths, values):
    """Up to two changes, each a place and a list of its new value, or an empty one to drop it."""
    edit = st.tuples(paths, st.lists(values, min_size=1, max_size=1) | one_of([]))
    return st.lists(edit, min_size=1, max_size=2)


def edited(tree, changes):
    tree = copy.deepcopy(tree)
    for (*path, last), new in changes:
        with suppress(LookupError, TypeError, AttributeError):  # An earlier change took the place.
            holder = tree
            for key in path:
                holder = holder.setdefault(key, {}) if isinstance(holder, dict) else holder[key]
            if new:
                holder[last] = copy.deepcopy(new[0])
            else:
                del holder[last]
    return tree


# Dates

DAYS = st.dates(dt.date(1970, 1, 1), dt.date(2067, 12, 1))
SPELLINGS = one_of(
    *("%Y-%m-%d", "%Y/%m/%d", "%Y%m%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d.%m.%y", "%m/%d/%y"),
    *("%d %B %Y", "%b %d, %Y", "%d-%b-%y", "%A, %d %B %Y", "%a %b %d %Y", "%d%b%Y", "%Y年%m月%d日"),
)
CLOCKS = one_of("", " 00:00", " 09:30:15", "T23:59:59Z", " 11:00 PM", " 07:00:00.250+13:00")
WRITTEN_DATES = st.builds(lambda d, s, c: d.strftime(s) + c, DAYS, SPELLINGS, CLOCKS)
WRITTEN_DATES |= one_of("2021-W05", "KW 5/2020", "202105", "44269.5", "Jan 2021", "0001-01-01")
MOMENTS = st.dates() | st.datetimes(timezones=st.none() | one_of(dt.UTC))


@fuzz(first=DAYS, count=st.integers(1, 25), spelling=SPELLINGS, clock=CLOCKS, stated=st.booleans())
def test_dates_in_a_known_spelling_are_read_as_written(first, count, spelling, clock, stated):
    days = [first + dt.timedelta(i) for i in range(count)]
    table = pd.DataFrame({"date": [day.strftime(spelling) + clock for day in days], "n": 1})
    try:
        series = calib.read_series(table, date="date", date_format=spelling if stated else None)
    except calib.DataError as error:
        assert not stated and "settles the order" in str(error)
    else:
        assert list(series.values.index.date) == days


@fuzz(
    cells=st.lists(garbled(WRITTEN_DATES) | WRITTEN_DATES | MOMENTS, min_size=1, max_size=4),
    words=st.fixed_dictionaries(
        {},
        optional={
            "week": one_of("iso", "mmwr"),
            "date_format": garbled(SPELLINGS) | SPELLINGS,
            "since": garbled(DAYS.map(str)) | st.dates(),
        },
    ),
    wide=st.booleans(),
)
def test_any_column_of_dates(cells, words, wide):
    table = pd.DataFrame({"date": pd.Series(cells, dtype=object), "n": 1})
    words |= {"wide": True} if wide else {"date": "date"}
    with result_or_refusal():
        series = calib.read_series(table.set_index("date").T if wide else table, **words)
        assert str(series) and 1799 <= series.values.index.year.min() <= 2200


@fuzz(
    rows=st.lists(
        st.tuples(one_of(2020, 2021, 1800, 2199) | NUMBERS, *[NUMBERS | st.integers(0, 54)] * 2),
        min_size=1,
        max_size=3,
    ),
    week=one_of(None, "iso", "mmwr"),
)
def test_any_dates_in_several_columns(rows, week):
    table = pd.DataFrame(rows, columns=["y", "a", "b"], dtype=object).assign(n=1)
    with result_or_refusal():
        names = ["y", "a"] if week else ["y", "a", "b"]
        read = calib.read_series(table, date=names, value="n", week=week).values.index
        assert week or {(day.year, day.month, day.day) for day in read} <= set(rows)


@fuzz(value=garbled(st.builds(lambda d, c: f"{d}{c}", DAYS, CLOCKS)) | MOMENTS | ODD)
def test_any_date_of_a_model(value):
    with result_or_refusal():
        date = as_date(value, "start")
        year, month, day = str(value).strip().replace("T", " ").split()[0].split("-")
        assert (date.year, date.month, date.day) == (int(year), int(month), int(day))
        assert list(as_dates([value, "2024-01-01"], "x")) == [date, pd.Timestamp("2024-01-01")]
        assert Calendar(value, value).date_at(0) == date.date().isoformat()
        Calendar(value, "2024-01-01")


def test_a_date_beyond_the_calendar_is_refused():
    with pytest.raises(calib.ModelError, match="not a date"):
        as_date(np.datetime64("20221-01-01"), "start")


@pytest.mark.parametrize("name", ["~$cases.xlsx", "new\0.csv"], ids=repr)
def test_an_odd_file_name_gets_a_message(name):
    with pytest.raises(calib.DataError):
        calib.read_series(name)


# Scenarios

NAMES = one_of("r0", "beta[0-4]", "contacts[5-9, 65+]", "e", "taux_é")
CHANGES = st.tuples(
    NAMES, one_of("=", "*", "*="), st.floats(-1e9, 1e9), st.none() | DAYS, st.none() | DAYS
)


def scenario(changes):
    return "plan: " + "; ".join(
        f"{name} {how} {value!r}" + f" from {start}" * bool(start) + f" until {until}" * bool(until)
        for name, how, value, start, until in changes
    )


@fuzz(changes=st.lists(CHANGES, min_size=1, max_size=3))
def test_a_scenario_is_read_as_written(changes):
    read = as_scenarios(scenario(changes), {})["plan"]
    for change, (name, how, value, start, until) in zip(read, changes, strict=True):
        assert (change.name, change.to if how == "=" else change.by) == (name, value)
        assert (change.start, change.until) == (start and str(start), until and str(until))
    assert as_scenarios(f"plan: {'; '.join(map(str, read))}", {})["plan"] == read


@fuzz(text=garbled(st.lists(CHANGES, min_size=1, max_size=2).map(scenario)), own=st.booleans())
def test_any_scenario(text, own):
    with result_or_refusal():
        for changes in as_scenarios("a" if own else text, {"a": text}).values():
            assert changes and all(map(str, changes))


@pytest.mark.parametrize(
    "given",
    [" " * 50_000 + "x", "r0" + " " * 50_000 + "x", "," * 50_000, 5],
    ids=lambda given: repr(given)[:5],
)
def test_what_is_no_scenario_is_refused_at_once(given):
    with limited_time(), pytest.raises(calib.ModelError):
        as_scenarios(given, {})


def test_a_colon_may_be_in_a_label_or_in_the_name_of_a_studys_scenario():
    read = as_scenarios(["phase 1: schools", "beta[a:b] * 2"], {"phase 1: schools": "r0 * 0.5"})
    assert read == {
        "phase 1: schools": [calib.Change("r0", by=0.5)],
        "beta[a:b] * 2": [calib.Change("beta[a:b]", by=2)],
    }


# Priors

FAMILIES = {
    "Normal": lambda mu, sigma: stats.norm(mu, sigma).ppf,
    "LogNormal": lambda mu, sigma: lambda p: np.exp(stats.norm(mu, sigma).ppf(p)),
    "LogitNormal": lambda mu, sigma: lambda p: special.expit(stats.norm(mu, sigma).ppf(p)),
    "Gamma": lambda shape, scale: stats.gamma(shape, scale=scale).ppf,
    "Beta": lambda a, b: stats.beta(a, b).ppf,
    "Uniform": lambda low, high: stats.uniform(low, high - low).ppf,
}
ENDS = st.builds(
    lambda digits, power: float(f"{digits}e{power}"), st.integers(-99, 999), st.integers(-9, 6)
)


def arguments(prior):
    """The numbers that a distribution was made with, or that under its truncation."""
    return [x.eval(mode="FAST_COMPILE") for x in prior.owner.op.dist_params(prior.owner)]


@fuzz(
    ends=st.lists(ENDS, min_size=2, max_size=2, unique=True).map(sorted),
    percent=one_of(1, 50, 80, 95, 99.9, 100),
    family=one_of(None, None, "normal", "lognormal", "logitnormal", "gamma", "beta", "uniform"),
    is_share=st.booleans(),
)
def test_a_prior_has_the_interval_that_it_states(ends, percent, family, is_share):
    mass = percent / 100
    written = {"family": family, "between": ends, "probability": mass}
    with result_or_refusal():
        text = f"{percent}% between {ends[0]} and {ends[1]}"
        prior = read_prior(written if family else text, (), is_share)
        kinds = {name.lower(): kind for name, kind in FAMILIES.items()}
        quantiles = kinds[(prior.owner.op.name or "logitnormal").replace("_", "")](
            *map(float, arguments(prior))
        )
        found = quantiles([(1 - mass) / 2, (1 + mass) / 2])
        np.testing.assert_allclose(found, ends, rtol=0, atol=0.005 * (ends[1] - ends[0]))


PRIORS = one_of(
    *({"family": f, "mean": 0.4, "sd": 0.1} for f in ("normal", "lognormal", "gamma", "beta")),
    *({"family": f, "between": [0.1, 0.6]} for f in ("normal", "logitnormal", "gamma", "beta")),
    {"family": "lognormal", "median": 2, "sigma": 1},
    {"family": "logitnormal", "mu": 0, "sigma": 1},
    {"family": "uniform", "lower": 0, "upper": 1},
    {"family": "gamma", "shape": 2, "scale": 1},
    {"family": "exponential", "mean": 2},
    {"family": "dirichlet", "concentration": 2},
)
KEYS = one_of("family", "mean", "sd", "sigma", "between", "probability", "lower", "upper", "scale")


@fuzz(
    written=st.builds(edited, PRIORS, edits(st.tuples(KEYS), ODD))
    | st.lists(garbled(one_of("95% between 2 and 5", "100% between 1% and 2e1%")), max_size=2)
    | garbled(one_of("95% between 2 and 5", "50% between 10% and 20%"))
    | ODD,
    shape=one_of((), (2,), (3,), (2, 2)),
    is_share=st.booleans(),
)
def test_any_prior(written, shape, is_share):
    with result_or_refusal():
        prior = read_prior(written, shape, is_share)
        if not isinstance(written, dict) or written.keys().isdisjoint(["lower", "upper"]):
            assert all(np.isfinite(x).all() for x in arguments(prior))


@pytest.mark.parametrize(
    ("written", "message"),
    [
        ("95% between 10 and 80%", "both ends"),
        ("95% between 1 and 1e999", "too large or too small"),
        ("95% between " + "1" * 100_000, "not a prior"),
        ({"family": "gamma", "mean": 1, "sd": 1e300}, "too large or too small"),
        ({"family": "gamma", "between": [0.1, 400], "probability": 0.01}, "No gamma"),
        ({"family": "gamma", "mean": 1, "sd": 1, "upper": -1}, "exclude the whole"),
        ({"between": [1, 2], "probability": 1, "lower": 3}, "exclude the whole"),
        ({"family": "normal", "mean": [2, True], "sd": 1}, "Give a number"),
        ({"family": "dirichlet", "concentration": [[1, 2], [1, 2]]}, "each stratum"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_a_doubtful_prior_is_refused(written, message):
    with pytest.raises(calib.ModelError, match=message):
        read_prior(written, (2,), False)


def test_a_percent_sign_on_one_end_alone_draws_a_warning():
    with pytest.warns(calib.CalibWarning, match="0.5 is not read as a percentage"):
        prior = read_prior("100% between 0.5 and 80%", (), True)
    assert arguments(prior) == [0.5, 0.8]


def test_each_stratum_may_have_its_own_probability():
    written = {"family": "gamma", "between": [1, 2], "probability": [0.5, 0.9]}
    quantiles = FAMILIES["Gamma"](*arguments(read_prior(written, (2,), False)))
    np.testing.assert_allclose(quantiles([[0.25, 0.05], [0.75, 0.95]]), [[1, 1], [2, 2]], 1e-3)


# Study files

STUDY_TEXT = (FIXTURE / "study.toml").read_text(encoding="utf-8")
STUDY = tomllib.loads(STUDY_TEXT)
UNSET = {
    ("model",): "end country ages contacts outputs transmission file",
    ("solver",): "tolerance steps_per_day max_steps",
    ("targets", "cases"): "output likelihood select labels exclude weight lag dispersion period "
    "since by total date_format encoding sheet",
    ("variants", "steady"): "priors fixed targets solver scenarios",
}
STUDY_PLACES = [*places(STUDY), *((*at, key) for at, keys in UNSET.items() for key in keys.split())]
STUDY_VALUES = ODD | one_of(
    *(dt.date(1, 1, 1), dt.date(9999, 12, 31), dt.date(2024, 1, 20), dt.time(7), "2024-13-01"),
    *(dt.datetime(2024, 1, 1, 5), "cases", "NZ", "cases.csv", [0, 20], ["2024-01-15"], "r0 * 2"),
    *({"file": "cases.csv"}, {"file": 1}, {"file": "."}, {"cases": False}, {"r0": 2}),
)


def as_toml(value):
    if isinstance(value, dict):
        return "{" + ", ".join(f"{toml_key(str(k))} = {as_toml(v)}" for k, v in value.items()) + "}"
    if isinstance(value, list):
        return f"[{', '.join(map(as_toml, value))}]"
    return str(value) if isinstance(value, float | dt.time) else toml_value(value)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return shutil.copytree(FIXTURE, tmp_path_factory.mktemp("fuzzing") / "copy")


def load(folder, text, variant=None):
    (folder / "study.toml").write_text(text, encoding="utf-8")
    with result_or_refusal():
        calib.load(folder, variant=variant)


STUDY_EDITS = edits(one_of(*STUDY_PLACES), STUDY_VALUES)


@fuzz(
    0.25,
    changes=STUDY_EDITS,
    variant=one_of(None, "steady"),
)
def test_any_values_in_a_study_file(folder, changes, variant):
    entries = edited(STUDY, changes).items()
    load(folder, "\n".join(f"{key} = {as_toml(value)}" for key, value in entries), variant)


@fuzz(0.25, text=garbled(st.just(STUDY_TEXT)))
def test_any_text_in_a_study_file(folder, text):
    load(folder, text)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("200_000", "9" * 400, "too large"),
        ("= 28", "= " + "9" * 30, "line 10, model.step_days.*too large"),
        ("200_000", "9" * 5000, "not valid TOML"),
        ("name =", "name" + ".a" * 100 + " =", "nested too deeply"),
        ("name =", "name" + ".a" * 400_000 + " =", "nested too deeply"),
        ('"cases.csv"', '"a\\u0000"', "line 29, targets.cases.file.*not a path"),
        ("step_days = 28", "transmission.file = 'cases.csv'", "line 10, model.transmission"),
        (
            "[sources]",
            "".join(f"k{i} = 1\n" for i in range(400)) + "[sources]",
            "line 25, fixed.k0",
        ),
    ],
    ids=lambda value: value[:20],
)
def test_an_outlandish_study_file_is_refused(folder, old, new, message):
    (folder / "study.toml").write_text(STUDY_TEXT.replace(old, new), encoding="utf-8")
    with pytest.raises(calib.ModelError, match=message):
        calib.load(folder)


@pytest.mark.parametrize("text", ["9" * 5000, "[" * 5000, "1\nother = 2"], ids=len)
def test_an_option_that_is_not_one_value_stays_text(text):
    assert typed(text) == text


# Stored models

MODEL = json.loads((FIXTURE / "run" / "model.json").read_text(encoding="utf-8"))
IN_NODES = [path for path in places(MODEL) if path[:2] == ("system", "nodes")]
IN_SYSTEM = [path for path in places(MODEL) if path[0] == "system" and path[1:2] != ("nodes",)]
AROUND = [path for path in places(MODEL) if path[0] != "system"][::-1]
MODEL_VALUES = (
    ODD
    | one_of(None, "float32", "int8", "object", "symbol", "fill", "add", "cases", "2023-12-18")
    | st.integers(-3, 240)
    | st.builds(lambda at: {"node": at}, st.integers(-3, 240))
)
MODEL_EDITS = edits(one_of(*AROUND) | one_of(*IN_SYSTEM) | one_of(*IN_NODES), MODEL_VALUES)


@pytest.fixture(scope="module")
def newest():
    """A model in the present version, with strata, an input and a prior for a walk's steps."""
    m = model(21, age=["young", "old"])
    rate = m.array(np.exp(m.random_walk("drift", every=7)), name="pace") * m.parameter("k", "age")
    m.output("out", m.exit(m.compartment("X", "age", initial=[60, 40]), rate=rate).daily)
    priors = {"k": 0.1, "drift_sd": 1, "drift_steps": pm.Laplace.dist(0, 0.1, shape=3)}
    return json.loads(json.dumps(SavedModel.of(calib.Study(m, priors)._problem).to_data()))


@fuzz(0.25, data=st.data())
def test_any_stored_model_is_read_or_refused(newest, data):
    changes = data.draw(edits(one_of(*places(newest)), MODEL_VALUES))
    with result_or_refusal():
        SavedModel.from_data(edited(newest, changes))


@pytest.mark.parametrize(
    ("path", "value"),
    [
        (("system", "time", "node"), -1),
        (("system", "values", 0), 1),
        (("system", "parameters"), {}),
        (("system", "defined", 0, 2), {}),
        (("system", "orders", 0), [1]),
        (("system", "handles"), {}),
        (("labels", "age"), ["young", "middle", "old"]),
        (("step_priors", "drift_steps", "family"), "Unheard"),
        (("step_priors", "drift_steps", "arguments", 0), 99),
    ],
    ids=str,
)
def test_a_miswired_model_is_refused(newest, path, value):
    SavedModel.from_data(newest)
    with pytest.raises(calib.DataError, match="damaged"):
        SavedModel.from_data(edited(newest, [(path, [value])]))


def forecast(folder):
    fit = calib.open_run(folder)
    return fit.forecast(until="2024-03-17", scenarios="r0 * 0.5", draws=4, seed=1, cores=1)


@pytest.mark.thorough
@fuzz(0.1, changes=MODEL_EDITS)
def test_any_stored_model_without_a_digest_forecasts_or_is_refused(folder, changes):
    (folder / "run" / "model.json").write_text(json.dumps(edited(MODEL, changes)))
    with result_or_refusal():
        forecast(folder / "run")


@pytest.fixture(scope="module")
def recorded(tmp_path_factory):
    """The stored run, with its record as calib writes it."""
    folder = shutil.copytree(FIXTURE / "run", tmp_path_factory.mktemp("fuzzing") / "run")
    write_record(read_trace(folder), folder)
    return folder


@fuzz(0.1, changes=MODEL_EDITS)
def test_any_change_to_a_stored_model_with_a_digest_is_refused(recorded, changes):
    text = json.dumps(edited(MODEL, changes), indent=1)
    (recorded / "model.json").write_text(text)
    if text == json.dumps(MODEL, indent=1):
        calib.open_run(recorded)
    else:
        with pytest.raises(calib.DataError, match=r"model\.json is missing or damaged"):
            calib.open_run(recorded)


def test_a_stored_model_may_be_laid_out_anew(recorded):
    (recorded / "model.json").write_text(json.dumps(MODEL, indent=4), newline="\r\n")
    assert calib.open_run(recorded).info == calib.open_run(FIXTURE / "run").info


@pytest.mark.parametrize(
    ("path", "value"),
    [
        (("start",), "2023-12-18"),
        (("schedules", "cases", "length"), 1),
        (("schedules", "cases", "next_day"), 72),
        (("system", "defined", 4, 2, "steps", "node"), 1),
        (("system", "nodes", 1, 2), [10**10]),
        (("system", "nodes", 2, 3, "shape"), [-1]),
        (("system", "nodes", 4, 4, "node"), -1),
    ],
    ids=str,
)
def test_a_stored_model_at_odds_with_itself_or_its_run_is_refused(folder, path, value):
    (folder / "run" / "model.json").write_text(json.dumps(edited(MODEL, [(path, [value])])))
    with pytest.raises(calib.DataError, match="damaged"):
        forecast(folder / "run")
