"""Net 2: things that must not matter. Each check begins with net 1, by making a `Case`.

Where a check needs the results of a changed model, or of a fit's draw, the naive reading gives
them, which saves a compilation.
"""

import copy
import math
import random
import re
import tempfile
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple
from unittest import mock

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from nets.agreement import (
    ERROR,
    SINGLE,
    Case,
    assert_close,
    assert_likelihood,
    calib_warnings,
    log_likelihood,
)
from nets.building import PRIOR_WIDTH, Built, date, is_table, numbers
from nets.descriptions import SMALL, times
from nets.naive import Reading, mentions
from scipy.optimize import brentq
from stochastic.test_filter import assert_one_particle_scores_its_own_run

import calib
from calib.compiler.function import Function
from calib.posterior.density import Density

CHEAP_FIT = {"sampler": calib.ABC(draws=20, keep=10), "seed": 1, "cores": 1, "progress": False}


def rewritten(part, rule):
    """A copy of any part of a description, with `rule` applied to each expression in it."""
    if isinstance(part, dict):
        return {key: rewritten(value, rule) for key, value in part.items()}
    return rule([rewritten(value, rule) for value in part]) if isinstance(part, list) else part


def table_of(dims, values):
    return ["table", dims, np.asarray(values).tolist()] if dims else float(values)


def with_values(d, **values):
    tables = {n: table_of(numbers(d["parameters"][n])[0], v) for n, v in values.items()}
    return d | {"parameters": d["parameters"] | tables}


# Labels, order and spelling


def labels_and_order(d, rng):
    case = Case(d)
    other = replace(case.spelling, seed=rng.getrandbits(32), relabel=True, reorder=True)
    case.agreeing(d, other, "relabelled and reordered")


def another_spelling(d, rng):
    case = Case(d)
    other = replace(case.spelling, weighted_sums=True, other_flows=True, as_inputs=True)
    case.agreeing(d, other, "written another way")


def one_prior_object(d, rng):
    """Under two names, it is two independent priors."""
    study, names = Case(d).built.study, rng.sample(["detected", "drift_sd"], 2)
    rest = {name: value for name, value in study.priors.items() if name not in names}
    shared, found = pm.Uniform.dist(*SMALL), []
    for priors in ({n: pm.Uniform.dist(*SMALL) for n in names}, dict.fromkeys(names, shared)):
        study.priors = priors | rest
        density = Density(study._problem, with_gradient=False)
        point = np.random.default_rng(d["seed"]).normal(0, 0.5, density.size)
        terms = density.terms(point, study._problem.control())
        likelihood = np.nan_to_num(terms.log_likelihood, neginf=0)  # It may be impossible.
        found.append([terms.log_prior, likelihood, *density.constrain(point)])
    assert_close(found[1], found[0], "the log prior, log-likelihood and values at one point")


# Fits and forecasts


def fit_of(case):
    with calib_warnings("ignore"):
        fit = case.built.study.fit(**CHEAP_FIT)
    for name in case.built.fitted:
        dims, values = numbers(case.d["parameters"][name])
        draws = case.built.ordered(fit.idata["posterior"][name], dims, "chain", "draw")
        assert (abs(draws / values - 1) <= PRIOR_WIDTH + 1e-9).all(), f"{name} left its prior"
    return fit


def first_draw(case, fit):
    """The description, at the values of the fit's first draw."""
    draw = fit.idata["posterior"].isel(chain=0, draw=0)
    dims = {name: numbers(case.d["parameters"][name])[0] for name in case.built.fitted}
    return with_values(case.d, **{n: case.built.ordered(draw[n], dims[n]) for n in dims})


def forecast_of(fit, days, scenarios=None):
    with calib_warnings("ignore"):
        return fit.forecast(date(days - 1), scenarios, draws=2, cores=1)


def assert_forecast(case, forecast, scenario, d):
    """A forecast runs on past its last day, so that a centred mean is whole."""
    outputs = forecast.outputs.sel(scenario=scenario).isel(sample=0)
    reach = max(centred_reach(output["value"]) for output in d["outputs"].values())
    reading = Reading(d | {"days": d["days"] + reach})
    for name, output in d["outputs"].items():
        if name != "r0":
            got = case.built.ordered(outputs[name], output["dims"], "date")
            what = f"the forecast of {name} under {scenario!r}"
            assert_close(got, reading.outputs[name][: d["days"]], what, ERROR + SINGLE)


def dims_of(d, expression):
    match expression:
        case ["table", dims, _]:
            return set(dims)
        case ["parameter" | "input" as kind, name]:
            return dims_of(d, d[f"{kind}s"][name])
        case list():
            return set().union(*(dims_of(d, part) for part in expression))
    return set()


def change_of(built, d, kind, name, rng):
    """A change from the first day, and the description that is written with it."""
    old, dims = d[kind][name], sorted(dims_of(d, d[kind][name]))
    how, label = "by", name
    factor = given = round(rng.uniform(0.6, 0.9), 3)
    if len(dims) == 1:
        factors = [round(rng.uniform(0.6, 0.9), 3) for _ in built.labels[dims[0]]]
        if (form := rng.choice(["all", "each", "one"])) == "each":
            factor = ["table", dims, factors]
            given = built.container(factor, "dict", "pandas", "named", "xarray", "list")
        elif form == "one":
            i = rng.randrange(len(factors))
            label = f"{name}[{built.labels[dims[0]][i]}]"
            factor = ["table", dims, [given if j == i else 1 for j in range(len(factors))]]
    new = times(old, factor)
    if is_table(old) or not isinstance(old, list):
        new = table_of(numbers(old)[0], numbers(old)[1] * numbers(factor)[1])
        if len(dims) < 2 and label == name and rng.random() < 0.4:
            how, given = "to", built.container(new, "dict", "pandas", "xarray", "list")
    change = calib.Change(label, start=date(0), **{how: given})
    return change, d | {kind: d[kind] | {name: new}}


def scenario_from_the_first_day(d, rng):
    case = Case(d, ["beta"])
    fit, days = fit_of(case), d["days"] + rng.randint(1, 4)
    drawn = first_draw(case, fit) | {"days": days}
    known = [
        (kind, n) for kind in ("inputs", "parameters") for n in d[kind] if n in case.built.known
    ]
    inputs, parameters = ([x for x in known if x[0] == kind] for kind in ("inputs", "parameters"))
    chosen = [*rng.sample(inputs, min(len(inputs), 3)), rng.choice(parameters)]
    changes, changed = [], drawn
    for kind, name in chosen:
        change, changed = change_of(case.built, changed, kind, name, rng)
        changes.append(change)
    forecast = forecast_of(fit, days, {"changed": changes})
    assert_forecast(case, forecast, "baseline", drawn)
    assert_forecast(case, forecast, "changed", changed)


def stop_at_data(d, rng):
    case = Case(d, ["beta"], stop_at_data=True)
    fit, days = fit_of(case), d["days"] + rng.randint(0, 4)
    drawn, got = first_draw(case, fit), {}
    for name in case.observed:
        terms, target = fit.idata["log_likelihood"][name].values[0, 0], d["targets"][name]
        got[name] = target["weight"] * getattr(terms, target["reduction"])()
    assert_likelihood(got, Reading(drawn), case.observed, "stopped at the data")
    days = max(days, d["days"] + (fit.outputs.sizes["date"] == d["days"]))
    assert_forecast(case, forecast_of(fit, days), "baseline", drawn | {"days": days})


def save_and_reopen(d, rng):
    case = Case(d, ["beta"])
    fit, days = fit_of(case), d["days"] + rng.randint(1, 4)
    # The report takes seconds to draw, and nothing is read back from it.
    with tempfile.TemporaryDirectory() as folder, mock.patch.object(calib.Fit, "write_report"):
        reopened = calib.open_run(fit.save(folder))
        forecast = forecast_of(reopened, days)
        assert_close(reopened.contributions(), fit.contributions(), "the saved likelihood")
    assert_forecast(case, forecast, "baseline", first_draw(case, fit) | {"days": days})


def centred_reach(expression):
    """How many later days an output reads."""
    return expression[2] // 2 if expression[0] == "rolling" and expression[3] else 0


def longer_run(d, rng):
    case, days = Case(d), d["days"] + rng.randint(1, 9)

    def with_more_steps(x):
        if x[:1] != ["walk"]:
            return x
        return [*x[:3], x[3] + [0.1] * (math.ceil(days / x[2]) - len(x[3]))]

    longer = rewritten(d, with_more_steps) | {"days": days}
    with calib_warnings("error"):
        built = Built(longer, case.observed, case.spelling)
        outputs, got = built.study.simulate(built.values), built.study.log_likelihood(built.values)
    reach = {name: centred_reach(output["value"]) for name, output in d["outputs"].items()}
    for name, output in d["outputs"].items():
        if name != "r0":
            settled = slice(d["days"] - reach[name])
            values = built.ordered(outputs[name], output["dims"], "date")[settled]
            assert_close(values, case.reading.outputs[name][settled], f"lengthened: {name}")
    is_cut_short = any(reach[target["output"]] for target in d["targets"].values())
    reading = Reading(longer) if is_cut_short else case.reading
    assert_likelihood(got, reading, case.observed, "lengthened")


def edit_in_place(d, rng):
    case = Case(d)
    built, study, edited = case.built, case.built.study, copy.deepcopy(d)
    if study.targets and rng.random() < 0.5:
        study.targets[0].weight = edited["targets"][next(iter(built.targets))]["weight"] = 0.37
    else:
        dims, values = numbers(d["parameters"]["beta"])
        edited = with_values(d, beta=values * 1.05)
        held = study.priors["beta"]
        if dims and isinstance(held, dict | list):
            new = built.container(edited["parameters"]["beta"], type(held).__name__)
            for key in held if isinstance(held, dict) else range(len(held)):
                held[key] = new[key]
        elif dims:
            held *= 1.05
        else:
            study.priors["beta"] = values * 1.05
    with calib_warnings("error"):
        case.assert_agrees(built, Reading(edited), "edited in place")


# Cut-offs


def altered_after(d, cutoff):
    def is_later(moment):
        day = moment[1] if mentions(moment, "date") else moment
        return not isinstance(day, list) and day >= cutoff + 1

    def halved(value):
        if isinstance(value, list) and not is_table(value):
            return times(0.5, value)
        return table_of(numbers(value)[0], 0.5 * numbers(value)[1])

    def rule(x):
        match x:
            case ["series", between, days, values]:
                later = [day > cutoff for day in days]
                values = [halved(v) if late else v for late, v in zip(later, values, strict=True)]
                return ["series", between, days, values]
            case ["step", at, before, after] if is_later(at):
                return ["step", at, before, halved(after)]
            case ["ramp", at, days, before, after, daily] if is_later(at):
                return ["ramp", at, days + 1, before, halved(after), daily]
            case ["pulse", at, days, shape] if is_later(at):
                return ["pulse", at, days / 2, shape]
        return x

    return rewritten(d, rule)


def after_the_cutoff(d, rng):
    case, target = Case(d, ["beta"]), d["targets"]["seen_cases"]
    seen = ~np.isnan(case.observed["seen_cases"]).all(axis=1)
    ends = (np.array(target["first_days"]) + target["period"] - 1)[seen]
    reach = centred_reach(d["outputs"]["cases"]["value"])
    cutoff = int(min(ends[2] + reach + rng.randint(0, 2), ends[-1] - 1))
    observed = {}
    for name, values in case.observed.items():
        own = d["targets"][name]
        reach = max(centred_reach(d["outputs"][own["output"]]["value"]) - own["lag"], 0)
        later = np.array(own["first_days"]) + own["period"] - 1 + reach > cutoff
        less = values / 2 if (values % 1 > 0).any() else values // 2
        observed[name] = np.where(later[:, None], less, values)
    altered = Built(altered_after(d, cutoff), observed, case.spelling, ["beta"])
    with calib_warnings("ignore"):
        right, got = (
            built.study.backtest([date(cutoff)], d["days"] - cutoff, **CHEAP_FIT).scores
            for built in (case.built, altered)
        )
    assert_close(got.filter(regex=r"^q\d"), right.filter(regex=r"^q\d"), f"cut off at {cutoff}")


# Reproduction numbers


def threshold_of_growth(d, rng):
    """Just below the `beta` at which a seed starts to grow, R is below 1; just above, above."""
    case = Case(d)
    name = "r0" if "r0" in d["outputs"] else "rt"
    wanted, beta = d["outputs"][name]["value"][1], numbers(d["parameters"]["beta"])[1]

    def growth(scale):
        reading = Reading(with_values(d, beta=scale * beta))
        held = reading.all_susceptible if name == "r0" else reading.initial
        return reading.growth_rate(0, held, wanted)

    def of_calib(scale):
        table = with_values(d, beta=scale * beta)["parameters"]["beta"]
        values = case.built.values | {"beta": case.built.container(table)}
        with calib_warnings("error"):
            return case.built.study.simulate(values)[name].values.ravel()

    critical = brentq(growth, 0.01, 20, rtol=1e-4)
    below, above = (of_calib(critical * factor)[0] for factor in (0.999, 1.001))
    assert below < 1 < above, f"{name} goes from {below} to {above} where a seed starts to grow"
    if name == "rt":
        day = rng.randrange(d["days"])
        grows = case.reading.growth_rate(day, case.reading.solution[0][day], wanted) > 0
        assert (of_calib(1)[day] > 1) == grows, f"rt is on the wrong side of 1 on day {day}"


# Gradients


def gradient(d, rng):
    """Of the log-likelihood, and of a random sum of the outputs, by every parameter."""
    built = Case(d).built
    problem = built.study._problem
    point = {n: np.array(v, float) for n, v in problem.priors.values(built.values).items()}
    point = {p.name: point[p.name] for p in problem.used}
    symbols = {name: pt.tensor(dtype="float64", shape=v.shape) for name, v in point.items()}
    quantities = [output.quantity for output in problem.outputs.values()]
    graph = problem.graph(symbols, problem.control(1e-12).at(1e-12), quantities)
    weights, outputs = np.random.default_rng(d["seed"]), built.study.simulate(built.values)
    parts = [
        (table * weights.uniform(0.5, 1.5, table.type.shape)).sum() / (abs(size).max().item() + 1)
        for table, size in zip(graph.values, map(outputs.get, problem.outputs), strict=True)
    ]
    for term, modelled in zip(problem.terms, graph.modelled, strict=True):
        parts.append(term.weighted(term.pointwise(term.observed, modelled)).sum())
    cost, inputs = sum(parts), list(symbols.values())
    function = Function(inputs, [cost, *pytensor.grad(cost, inputs, disconnected_inputs="ignore")])
    centre, *slopes = function(*point.values())
    for (name, value), slope in zip(point.items(), slopes, strict=True):
        direction = value * weights.uniform(0.5, 1, value.shape)
        got, tried = (slope * direction).sum(), []
        for step in (1e-5, 1e-6):  # The second is for a corner that lies within the first.
            high, low = (
                function(*(point | {name: value + h * direction}).values())[0]
                for h in (step, -step)
            )
            tried.append((high - low) / (2 * step))
            noise = 1e-11 * (abs(centre) + 100) / step
            if abs(got - tried[-1]) <= 1e-4 * abs(tried[-1]) + noise:
                break
        else:
            raise AssertionError(f"the gradient by {name} is {got:.7g}, not {tried[0]:.7g}")


def no_gradient(d, rng):
    """A rate that jumps on the state, or on a wave of fitted frequency, gives an error."""
    case, jumping = Case(d), copy.deepcopy(d)
    edge, condition = rng.choice(
        [
            (300.0, ["above", ["state", "I", []], ["parameter", "edge"]]),
            (0.9, ["above", ["wave", ["parameter", "edge"]], 0.2]),
        ]
    )
    jumping["parameters"]["edge"] = edge
    flow = next(flow for flow in jumping["flows"].values() if flow["kind"] == "infection")
    flow["rate"] = times(flow["rate"], ["switch", condition, 0.5, 1])
    spelling = replace(case.spelling, weighted_sums=rng.random() < 0.5)
    with calib_warnings("ignore"):
        model = Built(jumping, case.observed, spelling, ["edge"]).study.to_pymc()
        try:
            model.dlogp()
        except calib.ModelError:
            return
    raise AssertionError(f"a rate that jumps on {condition} has a gradient")


# Other units, stiff equations, endemic starts and estimates


def another_unit(d, rng):
    Case(d)


def stiff_equations(d, rng):
    Case(d)


def endemic_start(d, rng):
    try:
        Case(d)
    except calib.CalibWarning as warning:
        if "many endemic states" not in str(warning):
            raise
        assert "strain" in d["dimensions"]


def forecast_in_another_unit(d, rng):
    """It is the longer run at the draw's values."""
    case, longer = Case(d, ["detected"]), d["days"] + rng.randint(2, 6)
    fit = fit_of(case)
    with calib_warnings("ignore"):
        forecast = fit.forecast(case.built.date(longer + 1), draws=2, cores=1)
    reading = Reading(first_draw(case, fit) | {"days": longer + 8})
    for name, output in d["outputs"].items():
        got = case.built.ordered(forecast.outputs[name][0, 0], output["dims"], "date")
        assert_close(
            got[:longer], reading.outputs[name][:longer], f"the forecast of {name}", ERROR + SINGLE
        )


def maximum_likelihood(d, rng):
    """The naive likelihood is as high at the estimate as calib says, and no higher elsewhere."""
    case = Case(d, ["detected"])
    if not case.observed.keys() & {"seen_cases"}:
        return
    with calib_warnings("ignore"):
        found = case.built.study.estimate(starts=3, seed=1, cores=1, progress=False)
    at_best = Reading(with_values(d, detected=found.values["detected"]))
    assert_likelihood(found.contributions().to_dict(), at_best, case.observed, "the estimate")
    for share in (1 - PRIOR_WIDTH, 1, 1 + PRIOR_WIDTH):
        reading = Reading(with_values(d, detected=share * d["parameters"]["detected"]))
        terms = [log_likelihood(reading, name, data) for name, data in case.observed.items()]
        assert sum(height - slack for height, slack in terms) <= found.log_likelihood + 1e-5


def by_chance(d, rng):
    """One particle scores its own run, and the mean of many runs is near the ODE's.

    Steps of a hundredth of a day shift each growth rate by up to 1%, which a run magnifies.
    """
    case = Case(d)
    study, values = case.built.study, case.built.values
    case.built.m.stochastic(100)
    study.solver = calib.Solver()
    with calib_warnings("ignore"):
        try:
            runs = study.simulate(values, runs=100, seed=1, cores=1)
            if case.observed:
                assert_one_particle_scores_its_own_run(study, values)
        except calib.CalibError as error:
            assert re.search("made from another flow|centred mean|parts of the model's", str(error))
            return
    for name, output in d["outputs"].items():
        got, right = (
            case.built.ordered(runs[name], output["dims"], "run", "date"),
            case.reading.outputs[name],
        )
        allowed = 6 * got.std(axis=0) / 10 + 0.05 * abs(right).max() + 0.1
        assert (abs(got.mean(axis=0) - right) <= allowed).all(), (
            f"the mean of {name} is not the ODE's"
        )


class Row(NamedTuple):
    check: Callable
    weight: int  # In a long run. The dearer checks are drawn less often.
    needs: tuple[str, ...] = ()

    def run(self, description):
        # Recording where each variable was made takes a fifth of the time.
        with pytensor.config.change_flags(traceback__limit=0):
            self.check(description, random.Random(description["seed"]))


# A forecast draws new steps for a random walk, which the naive reading cannot know. A back-test
# refuses a series that begins after its cut-off.
ROWS = {
    row.check.__name__: row
    for row in [
        Row(labels_and_order, 22),
        Row(another_spelling, 16),
        Row(one_prior_object, 2, ("walk", "no reproduction number")),
        Row(scenario_from_the_first_day, 9, ("names", "no walk")),
        Row(
            after_the_cutoff,
            4,
            ("regular series", "early series", "dated rate", "no reproduction number"),
        ),
        Row(longer_run, 8),
        Row(stop_at_data, 4, ("early end", "dated rate", "no walk")),
        Row(save_and_reopen, 2, ("no walk",)),
        Row(edit_in_place, 10),
        Row(threshold_of_growth, 14, ("reproduction number",)),
        Row(gradient, 7, ("fitted times", "no reproduction number")),
        Row(no_gradient, 2, ("no reproduction number",)),
        Row(another_unit, 12, ("unit", "no reproduction number")),
        Row(forecast_in_another_unit, 3, ("unit", "no walk", "no reproduction number")),
        Row(stiff_equations, 3, ("stiff", "no reproduction number")),
        Row(endemic_start, 3, ("endemic", "no walk", "no reproduction number")),
        Row(maximum_likelihood, 3, ("no walk", "no reproduction number")),
        Row(by_chance, 3, ("no reproduction number",)),
    ]
}
