"""A description as a calib study, in any of the spellings that must mean the same."""

import random
import re
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from nets.descriptions import INTEGERS, WORDS
from nets.naive import ARITHMETIC, mentions

import calib

START = pd.Timestamp("2021-03-01")
TOLERANCE = 1e-10
MAKERS = {"weeks": "in_weeks", "months": "in_months", "years": "in_years", "undated": "undated"}
ORIGINS = {"years": 1850, "undated": -3.5}  # The time at the start.
PRIOR_WIDTH = 0.05  # Of a fitted parameter's value, on either side.


def date(day):
    return START + pd.Timedelta(days=int(day))


def numbers(table):
    """The dimensions and the values of a table or a number."""
    return (table[1], np.array(table[2], float)) if isinstance(table, list) else ([], table)


def is_table(expression):
    return isinstance(expression, list) and expression[0] == "table"


@dataclass(frozen=True)
class Spelling:
    """`seed` picks the container of each input, and the order of the labels in it."""

    seed: int
    relabel: bool = False  # Integers for text and text for integers, in another order.
    reorder: bool = False  # The dimensions and the lines.
    weighted_sums: bool = False  # For switches, and switches for steps.
    other_flows: bool = False  # Plain flows for infections, and infections for plain flows.
    as_inputs: bool = False  # Named inputs for fixed parameters.


class Built:
    """`fitted` names the parameters that get a prior. The others are fixed."""

    def __init__(self, description, observed, spelling, fitted=(), **options):
        self.d, self.spelling, self.fitted = description, spelling, fitted
        self.rng = random.Random(spelling.seed)
        self.labels = dict(description["dimensions"])  # By the description's positions.
        self.order = dict(self.labels)  # As the model declares them.
        if spelling.relabel:
            self.relabel()
        dims = self.lines(self.order)
        self.unit = description.get("unit")
        self.origin = ORIGINS.get(self.unit, 0)
        make = calib.Model if not self.unit else getattr(calib.Model, MAKERS[self.unit])
        self.m = make(
            self.date(0), self.date(self.d["days"] - 1), **{d: self.order[d] for d in dims}
        )
        self.priors, self.values, self.known = {}, {}, {}
        self.compartments, self.flows, self.outputs = {}, {}, {}
        for name in self.lines(self.d["compartments"]):
            self.add_compartment(name, self.d["compartments"][name])
        for name in self.lines(self.d["flows"]):
            self.flows[name] = self.add_flow(self.d["flows"][name])
        if self.d["susceptible"] and "r0" in self.d["outputs"]:
            self.m.declare_states(susceptible=[self.compartments[n] for n in self.d["susceptible"]])
        if "endemic" in description:
            self.m.start_endemic(cycle=description["endemic"] or False)
        for name in self.lines(self.d["outputs"]):
            self.outputs[name] = self.m.output(name, self.value(self.d["outputs"][name]["value"]))
        self.targets = {name: self.target(name, observed[name]) for name in self.lines(observed)}
        options["solver"] = calib.Solver(TOLERANCE)
        self.study = calib.Study(self.m, self.priors, list(self.targets.values()), **options)

    def date(self, day):
        if self.unit in ORIGINS:
            return self.origin + day
        return START + pd.DateOffset(**{self.unit: int(day)}) if self.unit else date(day)

    def shuffled(self, items):
        return self.rng.sample(list(items), len(items))

    def lines(self, names):
        return self.shuffled(names) if self.spelling.reorder else list(names)

    def relabel(self):
        for dim, labels in self.labels.items():
            if dim == "past":
                self.labels[dim], self.order[dim] = self.labels["strain"], self.order["strain"]
                continue
            others = self.rng.choice(INTEGERS) if isinstance(labels[0], str) else WORDS[dim]
            self.order[dim] = others[: len(labels)]
            self.labels[dim] = self.shuffled(self.order[dim])

    def ordered(self, array, dims, *leading):
        """One of calib's results, with its strata in the description's order."""
        array = array.rename(time="date") if "time" in array.dims else array
        array = array.transpose(*leading, *dims)
        for axis, dim in enumerate(dims, len(leading)):
            own = [str(label) for label in array[dim].values]
            array = array[(slice(None),) * axis + ([own.index(str(x)) for x in self.labels[dim]],)]
        return array.values

    # Labelled containers

    def axis(self, dim, named=True):
        """A dimension's positions in a random order, and an index of their labels."""
        labels = self.labels[dim.rstrip("'")]
        positions = self.shuffled(range(len(labels)))
        index = pd.Index([labels[i] for i in positions], name=dim.rstrip("'") if named else None)
        if index.dtype.kind == "i" and len(set(np.diff(index))) == 1 and self.rng.random() < 0.7:
            step = index[1] - index[0]
            index = pd.RangeIndex(index[0], index[-1] + step, step, name=index.name)
        return positions, index

    def container(self, table, *forms):
        """Only "xarray" and "named" say which dimensions they are by."""
        dims, values = numbers(table)
        if not dims:
            return values
        form = self.rng.choice(forms or ["list", "dict", "pandas", "named", "xarray", "rows"])
        if form == "list":
            own = [dim.rstrip("'") for dim in dims]
            positions = [[self.labels[dim].index(x) for x in self.order[dim]] for dim in own]
            return values[np.ix_(*positions)].tolist()
        if form == "dict":
            positions, index = self.axis(dims[0])
            rows = [["table", dims[1:], values[i]] if dims[1:] else values[i] for i in positions]
            rows = [self.container(row, "dict") for row in rows]
            return dict(zip(index.tolist(), rows, strict=True))
        if form == "rows" and len(dims) == 2:
            rows = [values[self.labels[dims[0]].index(x)] for x in self.order[dims[0]]]
            return [self.container(["table", dims[1:], row], "pandas") for row in rows]
        positions, indexes = zip(*(self.axis(dim, form != "pandas") for dim in dims), strict=True)
        values = values[np.ix_(*positions)]
        if form == "xarray" or len(dims) > 2:
            coords = {dim: index.to_numpy() for dim, index in zip(dims, indexes, strict=True)}
            return xr.DataArray(values, coords, dims).transpose(*self.shuffled(dims))
        return pd.Series(values, *indexes) if len(dims) == 1 else pd.DataFrame(values, *indexes)

    def dated(self, days, dims, values):
        """Values by date and then by flattened strata."""
        dates = pd.Index([self.date(day) for day in days], name="date")
        values = np.array(values, float).reshape(len(days), *(len(self.labels[d]) for d in dims))
        if not dims:
            series = pd.Series(values, dates)
            return self.rng.choice([series, series.to_dict()])
        positions, indexes = zip(*map(self.axis, dims), strict=True)
        values = values[np.ix_(range(len(days)), *positions)]
        if len(dims) == 1 and self.rng.random() < 0.6:
            return pd.DataFrame(values, dates, indexes[0])
        coords = {"date": dates} | {d: i.to_numpy() for d, i in zip(dims, indexes, strict=True)}
        return xr.DataArray(values, coords, list(coords)).transpose(*self.shuffled(coords))

    # Values

    def array(self, table, name=None):
        dims = numbers(table)[0]
        if dims and dims[-1].endswith("'"):
            forms = ["list", "pandas", "named", "dict"]
            return self.m.matrix(self.container(table, *forms), dims[0], name=name)
        return self.m.array(self.container(table), *dims, name=name)

    def operand(self, expression):
        """A quantity, or a container that says what it is by."""
        if is_table(expression) and len(expression[1]) == 1 and self.rng.random() < 0.4:
            return self.container(expression, "named", "xarray")
        return self.value(expression)

    def matrix(self, expression):
        if is_table(expression) and len(self.labels) == 1 and self.rng.random() < 0.6:
            return self.container(expression, "list", "pandas", "named")
        return self.value(expression)

    def parameter(self, name):
        table = self.d["parameters"][name]
        dims, values = numbers(table)
        if name in self.fitted:
            form = "named" if len(dims) == 1 and self.rng.random() < 0.5 else "list"
            ends = [values * (1 + side * PRIOR_WIDTH) for side in (-1, 1)]
            ends = [self.container(["table", dims, end], form) if dims else end for end in ends]
            self.priors[name], self.values[name] = pm.Uniform.dist(*ends), self.container(table)
        elif self.spelling.as_inputs:
            return self.array(table, name)
        else:
            self.priors[name] = self.container(table)
        return self.m.parameter(name, *dims)

    def series(self, between, days, values, name):
        covers = days[0] <= 0 and days[-1] >= self.d["days"]
        options = {"between": between, "outside": "error" if covers else "hold", "name": name}
        if all(is_table(value) or not isinstance(value, list) for value in values):
            dims = numbers(values[0])[0]
            data = self.dated(days, dims, [numbers(value)[1] for value in values])
            return self.m.series(data, *dims, **options)
        knots = self.shuffled(list(zip(days, values, strict=True)))
        return self.m.series({self.date(day): self.value(value) for day, value in knots}, **options)

    def switch(self, condition, a, b):
        if self.spelling.weighted_sums:
            return condition * self.value(a) + (1 - condition) * self.value(b)
        return self.m.array(pt.switch(condition, self.operand(a), self.operand(b)))

    def moment(self, expression):
        if mentions(expression, "date"):
            return self.date(expression[1])
        return self.value(expression) + self.origin if self.origin else self.value(expression)

    def value(self, expression, name=None):
        m, of = self.m, self.value
        time = m.time - self.origin if self.origin else m.time
        match expression:
            case ["table", *_]:
                return self.array(expression, name)
            case ["series", between, days, values]:
                return self.series(between, days, values, name)
            case ["step", at, before, after] if not self.spelling.weighted_sums:
                return m.step(self.moment(at), of(before), of(after), name=name)
            case ["ramp", at, days, before, after, daily]:
                return m.ramp(self.moment(at), days, of(before), of(after), daily=daily, name=name)
            case ["pulse", at, days, shape]:
                return m.pulse(self.moment(at), days, shape, name=name)
            case _ if name:
                return m.array(of(expression), name=name)
            case int() | float():
                return expression
            case ["date", day]:
                return m.time_of(self.date(day)) - self.origin
            case ["parameter" | "input" as kind, key]:
                if key not in self.known:
                    self.known[key] = (
                        of(self.d["inputs"][key], key) if kind == "input" else self.parameter(key)
                    )
                return self.known[key]
            case [sign, a, b] if sign in ARITHMETIC:
                left = of(a)
                right = self.operand(b) if isinstance(left, calib.Quantity) else of(b)
                return ARITHMETIC[sign](left, right)
            case ["step", at, before, after]:
                return m.array(pt.switch(time < of(at), of(before), of(after)))
            case ["switch", condition, a, b]:
                return self.switch(of(condition), a, b)
            case ["after", at]:
                return time >= of(at)
            case ["within", middle, width]:
                return abs(time - of(middle)) < of(width)
            case ["above", x, threshold]:
                return of(x) > of(threshold)
            case ["wave", frequency]:
                return np.sin(time * of(frequency))
            case ["walk", key, every, steps]:
                self.priors[f"{key}_sd"], self.values[f"{key}_steps"] = 0.3, steps
                return np.exp(m.random_walk(key, every=every, smooth=False))
            case ["state", key, dims]:
                return self.by(self.compartments[key], dims)
            case ["flow", key, dims]:
                return self.by(self.flows[key], dims)
            case ["caution", key, half]:
                return 1 / (1 + self.compartments[key].sum() / half)
            case ["population", dims]:
                return m.population(*dims)
            case ["output", key]:
                return self.outputs[key]
            case ["sum", x, dim]:
                return of(x).sum(dim)
            case ["pick", x, dim, position]:
                return of(x).sel(**self.labelled({dim: position}))
            case ["daily", x]:
                return of(x).per_period if self.unit else of(x).daily
            case ["end", x]:
                return of(x).at_end_of_period if self.unit else of(x).at_end_of_day
            case ["by_report_date" | "cumulative" | "shifted" as method, x, *arguments]:
                return getattr(of(x), method)(*arguments)
            case ["rolling", x, days, centred]:
                return of(x).rolling_mean(days, centred=centred)
            case ["delayed", x, ["shares", shares]]:
                return of(x).delayed(shares)
            case ["delayed", x, [kind, mean, sd]]:
                family = calib.GammaDelay if kind == "gamma" else calib.LogNormalDelay
                return of(x).delayed(family(of(mean), of(sd)))
            case ["rt" | "r0" as method, wanted]:
                return getattr(m, method)(**self.labelled(wanted))
        raise ValueError(expression)

    def labelled(self, stratum):
        return {dim: self.labels[dim][position] for dim, position in stratum.items()}

    def by(self, quantity, dims):
        if set(dims) == set(quantity.dims):
            return quantity
        return quantity.by(*dims) if dims else quantity.sum()

    # Compartments and flows

    def add_compartment(self, name, c):
        dims, initial = self.lines(c["dims"]), c["initial"]
        if is_table(initial) and self.rng.random() < 0.7:
            values = numbers(initial)[1].transpose([initial[1].index(dim) for dim in dims])
            initial = self.container(["table", dims, values])
        else:
            initial = self.value(initial)
        options = {key: c[key] for key in ("stages", "entry", "counted", "branches") if key in c}
        self.compartments[name] = self.m.compartment(name, *dims, initial=initial, **options)

    def destination(self, flow):
        found = self.compartments.get(flow.get("destination"))
        found = found.rename(**flow["rename"]) if "rename" in flow else found
        return found.sel(**self.labelled(flow["select"])) if flow.get("select") else found

    def add_flow(self, flow):
        m, kind = self.m, flow["kind"]
        keys = [key for key in ("mean_days", "rate", "per_day", "share") if key in flow]
        terms = {key: self.value(flow[key]) for key in keys}
        if self.unit and kind == "imports":
            return m.imports(self.destination(flow), terms["per_day"])
        if self.unit:
            terms = {re.sub("days?", "time", key): value for key, value in terms.items()}
        if "to" in flow:
            terms["to"] = self.matrix(flow["to"])
        sources = [self.compartments[name] for name in self.lines(flow.get("sources", []))]
        source, destination = self.compartments.get(flow.get("source")), self.destination(flow)
        if "branch" in flow:
            source = source.branch(flow["branch"])
        match kind:
            case "flow":
                return m.flow(source, destination, **terms)
            case "exit":
                return m.exit(sources, **terms)
            case "imports" | "births":
                return getattr(m, kind)(destination, **terms)
            case "move":
                if "pairs" in flow:
                    labels = self.labels[flow["dim"]]
                    terms["to"] = {labels[i]: labels[j] for i, j in self.shuffled(flow["pairs"])}
                return m.move(sources, flow["dim"], **terms)
        return self.add_infection(flow, source, destination, terms)

    def add_infection(self, flow, source, destination, terms):
        by = {self.compartments[n]: self.value(flow["by"][n]) for n in self.lines(flow["by"])}
        # In a plain flow, nothing tells a rate's feedback from its infectious people.
        if flow["plain"] == self.spelling.other_flows or mentions(flow["rate"], "caution"):
            if "contacts" in flow:
                terms["contacts"] = self.matrix(flow["contacts"])
            terms |= {"carries": flow["carries"], "population": flow.get("population")}
            return self.m.infection(source, destination, by=by, **terms)
        mixing = [flow["dim"]] if "contacts" in flow else []
        ill = sum(weight * self.by(c, mixing + flow["carries"]) for c, weight in by.items())
        force = ill / (flow.get("population") or self.m.population(*mixing))
        if mixing:
            force = self.value(flow["contacts"]) @ force
        return self.m.flow(source, destination, **terms | {"rate": terms["rate"] * force})

    # Targets

    def target(self, name, observed):
        target = self.d["targets"][name]
        dims = self.d["outputs"][target["output"]]["dims"]
        days, period = np.array(target["first_days"]), target["period"]
        options = {key: target[key] for key in ("lag", "weight", "reduction")}
        if self.unit:
            options["period"] = (
                f"{period} {self.unit}" if self.unit not in ORIGINS else period or None
            )
        elif period == 7:
            period = self.rng.choice([7, "week", "week_ending"])
            days += 6 * (period == "week_ending")
        if not self.unit and (period != 1 or np.isnan(observed).any() or self.rng.random() < 0.3):
            options["period"] = "day" if period == 1 else period
        if "aggregate" in target:
            options["aggregate"] = target["aggregate"]
        for key, argument in target["arguments"].items():
            if mentions(argument, "known"):
                options[key] = self.dated(days, dims, argument[1])
                continue
            options[key] = self.value(argument)
            is_parameter = isinstance(argument, list) and argument[0] == "parameter"
            if is_parameter and argument[1] in self.priors and self.rng.random() < 0.5:
                options[key] = argument[1]
        family = getattr(calib.likelihoods, target["family"])
        return family(target["output"], self.dated(days, dims, observed), name=name, **options)
