"""A second reading of the model language, from the manual. It shares no code with calib.

It takes a description (see `descriptions`) and works on one stratum at a time. A stratum is a
dict from dimensions to positions. A value is a number, or a function of the time, the state and
the held state. The last two differ only in the next-generation matrix, where rates and
denominators read the held one.
"""

import itertools
import math
import operator
from bisect import bisect_right
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import stats
from scipy.integrate import quad, solve_ivp

TOLERANCE = 1e-10
INSTANT = 1e-11  # Days: how far from a jump the rates on either side of it are read.
ARITHMETIC = {"*": operator.mul, "+": operator.add, "-": operator.sub, "/": operator.truediv}
OF_PERIODS = ("daily", "end", "by_report_date", "delayed", "cumulative", "shifted", "rolling")
SURVEYS = ("Binomial", "BetaBinomial", "Beta")


def lift(operation, *parts):
    """The value that is `operation` of other values."""
    if not any(map(callable, parts)):
        return operation(*parts)
    functions = [as_function(part) for part in parts]
    return lambda t, y, held: operation(*[f(t, y, held) for f in functions])


def as_function(value):
    return value if callable(value) else lambda t, y, held: value


def product(*parts):
    factor = math.prod(part for part in parts if not callable(part))
    functions = [part for part in parts if callable(part)]

    def value(t, y, held):
        result = factor
        for function in functions:
            result *= function(t, y, held)
        return result

    return value if functions and factor else factor


def total(places, of_held=False):
    return lambda t, y, held: sum(map((held if of_held else y).__getitem__, places))


def clock(t, y, held):
    return t


def agrees(stratum, wanted):
    return all(stratum[dim] == position for dim, position in wanted.items())


def only(stratum, dims):
    return {dim: stratum[dim] for dim in dims}


def entry(values, dims, stratum):
    for dim in dims:
        values = values[stratum[dim]]
    return values


def mentions(expression, *kinds):
    if not isinstance(expression, list) or not expression:
        return False
    return expression[0] in kinds or any(mentions(part, *kinds) for part in expression)


def pulse(t, start, days, shape):
    done = (t - start) / days
    if not 0 <= done < 1:
        return 0.0
    return (1 if shape == "box" else 4 * min(done, 1 - done)) / days


def ramp(t, start, days, before, after):
    return before + (after - before) * min(max((t - start) / days, 0), 1)


def series(t, between, days, values):
    i = bisect_right(days, t) - 1
    if between == "hold" or not 0 <= i < len(days) - 1:
        return values[max(i, 0)]
    return ramp(t, days[i], days[i + 1] - days[i], values[i], values[i + 1])


class State(NamedTuple):
    compartment: str
    stratum: dict
    branch: Any
    stage: int


class Transfer(NamedTuple):
    """People a day between two states, of which one may be None, for outside the model."""

    flow: Any  # None for a move to the next stage.
    stratum: dict
    source: Any
    destination: Any
    amount: Any
    infects: bool


class Reading:
    def __init__(self, description):
        self.d, self.days = description, description["days"]
        self.compartments = description["compartments"]
        self.corners = set()
        self.states = [
            State(name, stratum, branch, stage)
            for name, c in self.compartments.items()
            for stratum in self.strata(c["dims"])
            for branch in c.get("branches", [None])
            for stage in range(c["stages"])
        ]
        self.transfers = []
        for name, flow in description["flows"].items():
            getattr(self, f"add_{flow['kind']}")(name, flow)
        self.initial = np.zeros(len(self.states))
        for name, c in self.compartments.items():
            for stratum in self.strata(c["dims"]):
                for place, share in self.entrances(name, stratum):
                    self.initial[place] = share * self.value(c["initial"], stratum)
        if "endemic" in description:
            self.initial = self.settled(self.initial, description["endemic"])

    def strata(self, dims):
        dims = list(dict.fromkeys(dims))
        sizes = [range(len(self.d["dimensions"][dim])) for dim in dims]
        return [dict(zip(dims, index, strict=True)) for index in itertools.product(*sizes)]

    def places(self, name, wanted):
        return [
            i
            for i, state in enumerate(self.states)
            if state.compartment == name and agrees(state.stratum, wanted)
        ]

    def entrances(self, name, stratum):
        """The states in which arrivals start, each with its share of them."""
        if name is None:
            return [(None, 1)]
        c = self.compartments[name]
        stages, branches = c.get("entry", [1] + [0] * c["stages"]), c.get("branches", {None: 1})
        places = self.places(name, only(stratum, c["dims"]))
        shares = [stages[self.states[i].stage] * branches[self.states[i].branch] for i in places]
        return [(i, share) for i, share in zip(places, shares, strict=True) if share]

    def population(self, wanted):
        counted = [name for name, c in self.compartments.items() if c["counted"]]
        return total([i for name in counted for i in self.places(name, wanted)], of_held=True)

    # Values

    def value(self, expression, at):
        def each(*parts):
            return [self.value(part, at) for part in parts]

        match expression:
            case int() | float():
                return expression
            case ["date", day]:
                return day
            case ["table", dims, values]:
                return entry(values, dims, at)
            case ["parameter", name]:
                return self.value(self.d["parameters"][name], at)
            case ["input", name]:
                return self.value(self.d["inputs"][name], at)
            case ["*", a, b]:
                return product(*each(a, b))
            case [sign, a, b] if sign in ARITHMETIC:
                return lift(ARITHMETIC[sign], *each(a, b))
            case ["after", moment]:
                moment = self.value(moment, at)
                self.corners.add(moment)
                return lambda t, y, held: t >= moment
            case ["within", middle, width]:
                middle, width = each(middle, width)
                self.corners |= {middle - width, middle + width}
                return lambda t, y, held: abs(t - middle) < width
            case ["switch", condition, a, b]:
                return lift(lambda c, a, b: a if c else b, *each(condition, a, b))
            case ["step", moment, before, after]:
                return self.value(["switch", ["after", moment], after, before], at)
            case ["ramp", start, days, before, after, daily]:
                start, days, before, after = each(start, days, before, after)
                self.corners |= set(range(self.days)) if daily else {start, start + days}
                return lambda t, y, held: ramp(t // 1 if daily else t, start, days, before, after)
            case ["pulse", start, days, shape]:
                start, days = each(start, days)
                self.corners |= {start, start + days / 2, start + days}
                return lambda t, y, held: pulse(t, start, days, shape)
            case ["series", between, days, values]:
                values = each(*values)
                self.corners |= set(days)
                return lambda t, y, held: series(t, between, days, values)
            case ["walk", _, every, steps]:
                days = [every * i for i in range(len(steps) + 1)]
                heights = [0, *itertools.accumulate(steps)]
                return lift(math.exp, self.value(["series", "linear", days, heights], at))
            case ["wave", frequency]:
                return lambda t, y, held: math.sin(t * frequency)
            case ["state", name, dims]:
                return total(self.places(name, only(at, dims)))
            case ["caution", name, half]:
                ill = total(self.places(name, {}), of_held=True)
                return lift(lambda ill: 1 / (1 + ill / half), ill)
            case ["population", dims]:
                return self.population(only(at, dims))
        raise ValueError(expression)

    # Flows

    def arrive(self, name, flow, at, source, amount, arrival=None):
        for place, share in self.entrances(flow.get("destination"), arrival or at):
            infects = flow["kind"] == "infection"
            self.transfers.append(
                Transfer(name, at, source, place, product(share, amount), infects)
            )

    def routes(self, flow, source):
        """Every combination of the source's and the destination's strata that a flow joins."""
        dims = list(self.compartments[source]["dims"]) if source else []
        if "destination" in flow:
            renamed = flow.get("rename", {})
            dims += [renamed.get(d, d) for d in self.compartments[flow["destination"]]["dims"]]
        return [at for at in self.strata(dims) if agrees(at, flow.get("select", {}))]

    def add_flow(self, name, flow, source=None):
        source = source or flow["source"]
        c = self.compartments[source]
        passed = sum(share * (c["stages"] - i) for i, share in enumerate(c.get("entry", [1])))
        for at in self.routes(flow, source):
            arrival = at | {own: at[other] for own, other in flow.get("rename", {}).items()}
            ends = [(arrival, 1)]
            if "to" in flow:
                dim = flow["dim"]
                ends = [
                    (arrival | to, self.value(flow["to"], at | {f"{dim}'": to[dim]}))
                    for to in self.strata([dim])
                ]
            share = self.value(flow.get("share", 1), at)
            for i in self.places(source, only(at, c["dims"])):
                if flow.get("branch") not in (None, self.states[i].branch):
                    continue
                if "per_day" in flow:  # No description asks for more than the source holds.
                    amount = product(share, self.value(flow["per_day"], at))
                elif "rate" in flow:
                    amount = product(share, self.value(flow["rate"], at), total([i]))
                else:
                    pace = lift(operator.truediv, passed, self.value(flow["mean_days"], at))
                    amount = product(share, pace, total([i]))
                    if self.states[i].stage < c["stages"] - 1:
                        self.transfers.append(Transfer(None, at, i, i + 1, amount, False))
                        continue
                for end, part in ends:
                    self.arrive(name, flow, at, i, product(part, amount), end)

    def add_exit(self, name, flow):
        for source in flow["sources"]:
            self.add_flow(name, flow, source)

    def add_imports(self, name, flow):
        for at in self.routes(flow, None):
            self.arrive(name, flow, at, None, self.value(flow["per_day"], at))

    def add_births(self, name, flow):
        self.add_imports(name, flow | {"per_day": ["*", flow["rate"], ["population", []]]})

    def add_move(self, name, flow):
        dim = flow["dim"]
        for source in flow["sources"]:
            for i, to in itertools.product(self.places(source, {}), self.strata([dim])):
                at = self.states[i].stratum
                if "pairs" in flow:
                    part = float([at[dim], to[dim]] in flow["pairs"])
                else:
                    part = self.value(flow["to"], at | {f"{dim}'": to[dim]})
                if amount := product(part, self.value(flow["rate"], at), total([i])):
                    j = self.states.index(self.states[i]._replace(stratum=at | to))
                    self.transfers.append(Transfer(name, at, i, j, amount, False))

    def add_infection(self, name, flow):
        source, mixing = flow["source"], [flow["dim"]] if "contacts" in flow else []
        for at in self.routes(flow, source):
            terms = []
            for met in self.strata(mixing):
                pair = at | {f"{dim}'": position for dim, position in met.items()}
                contacts = self.value(flow.get("contacts", 1), pair)
                everyone = flow.get("population") or self.population(met)
                for infector, weight in flow["by"].items():
                    ill = total(self.places(infector, met | only(at, flow["carries"])))
                    weighted = product(contacts, self.value(weight, at), ill)
                    terms.append(lift(operator.truediv, weighted, everyone))
            force = lift(lambda *terms: sum(terms), *terms)
            rate = product(self.value(flow["rate"], at), self.value(flow.get("share", 1), at))
            for i in self.places(source, only(at, self.compartments[source]["dims"])):
                self.arrive(name, flow, at, i, product(rate, force, total([i])))

    # The solution

    @cached_property
    def effects(self):
        """What each transfer does to each state."""
        effects = np.zeros((len(self.states), len(self.transfers)))
        for k, transfer in enumerate(self.transfers):
            for place, sign in ((transfer.source, -1), (transfer.destination, 1)):
                if place is not None:
                    effects[place, k] += sign
        return effects

    @cached_property
    def _functions(self):
        return [as_function(transfer.amount) for transfer in self.transfers]

    def amounts(self, t, y, held):
        y, held = y.tolist(), held.tolist()
        return np.array([function(t, y, held) for function in self._functions])

    def settled(self, y, cycle):
        """Where a long run ends: in the conditions just before the start, or in their cycle."""

        def slope(t, y, first, last):
            return self.effects @ self.amounts(min(max(float(t), first), last), y, y)

        def after(y, span, first, last, method):
            settings = {"args": (first, last), "rtol": TOLERANCE, "atol": TOLERANCE}
            return solve_ivp(slope, span, y, method, **settings).y[:, -1]

        y = after(y, (0, 1e6), -INSTANT, -INSTANT, "LSODA")
        edges = sorted({-cycle, 0, *(t for t in self.corners if -cycle < t < 0)})
        for _ in range(2000 if cycle else 0):
            last = y
            for a, b in itertools.pairwise(edges):
                y = after(y, (a, b), a + INSTANT, b - INSTANT, "DOP853")
            if np.allclose(y, last, 10 * TOLERANCE, 1e-6):
                break
        return y

    @cached_property
    def solution(self):
        """At each midnight: the states, their integrals, and the people moved by each transfer."""
        n = len(self.states)

        def slope(t, z, first, last):
            amounts = self.amounts(min(max(float(t), first), last), z[:n], z[:n])
            return np.concatenate([self.effects @ amounts, z[:n], amounts])

        z = np.concatenate([self.initial, np.zeros(n + len(self.transfers))])
        rows, self.pieces = [z], []
        edges = sorted({0, self.days, *(t for t in self.corners if 0 < t < self.days)})
        for a, b in itertools.pairwise(edges):
            midnights = range(math.floor(a) + 1, math.floor(b) + 1)
            solved = solve_ivp(
                slope,
                (a, b),
                z,
                "LSODA" if self.d.get("stiff") else "DOP853",
                dense_output="unit" in self.d,
                t_eval=sorted({*midnights, b}),
                args=(a + INSTANT, b - INSTANT),
                first_step=None if self.d.get("stiff") else min(b - a, 1),
                rtol=TOLERANCE,
                atol=TOLERANCE,
            )
            assert solved.success
            rows += list(solved.y.T[: len(midnights)])
            z = solved.y[:, -1]
            self.pieces.append((b, solved.sol))
        return np.split(np.array(rows), [n, 2 * n], axis=1)

    # Reproduction numbers

    def linearised(self, t, held, wanted):
        """How new infections, and all other changes, answer one more person in each infected state.

        With the rates, susceptibles and denominators held the equations are linear, so a finite
        difference of any size is exact. Only the states that the infected can reach are kept.
        """
        ill = [i for name in self.d["infected"] for i in self.places(name, wanted)]
        before, seeds = self.amounts(t, held, held), np.eye(len(held))[ill]
        slopes = np.array([self.amounts(t, held + seed, held) - before for seed in seeds]).T
        infects = np.array([transfer.infects for transfer in self.transfers])
        new, rest = (self.effects[ill][:, these] @ slopes[these] for these in (infects, ~infects))
        reached = held[ill] > 0 if (held[ill] > 0).any() else np.ones(len(ill), bool)
        for _ in ill:
            reached = reached | (abs(new) + abs(rest) > 0)[:, reached].any(axis=1)
        return new[reached][:, reached], rest[reached][:, reached]

    def reproduction_number(self, t, held, wanted):
        new, rest = self.linearised(t, held, wanted)
        return abs(np.linalg.eigvals(new @ np.linalg.inv(-rest))).max()

    def growth_rate(self, t, held, wanted):
        """Of a small seed, in the long run."""
        return np.linalg.eigvals(sum(self.linearised(t, held, wanted))).real.max()

    @cached_property
    def all_susceptible(self):
        y = np.zeros(len(self.states))
        for state, people in zip(self.states, self.initial, strict=True):
            home = self.compartments[state.compartment]["home"]
            if home and people:
                (place,) = self.places(home, only(state.stratum, self.compartments[home]["dims"]))
                y[place] += people
        return y

    # Outputs

    def by_date(self, expression, at, lag=0):
        """One stratum's value on each date. Reports are made `lag` days after these dates."""
        states, person_days, moved = self.solution
        days = range(self.days)

        def of(part, more=None):
            return self.by_date(part, at | (more or {}), lag)

        def read(part, offset, rows):
            function = as_function(self.value(part, at))
            return np.array([function(day + offset, rows[day], rows[day]) for day in days], float)

        match expression:
            case ["output", name]:
                return of(self.d["outputs"][name]["value"])
            case [sign, a, b] if sign in ARITHMETIC:
                return ARITHMETIC[sign](of(a), of(b))
            case ["sum", x, dim]:
                return sum(of(x, one) for one in self.strata([dim]))
            case ["pick", x, dim, position]:
                return of(x, {dim: position})
            case ["daily", ["flow", name, dims]]:
                own = [t.flow == name and agrees(t.stratum, only(at, dims)) for t in self.transfers]
                return np.diff(moved[:, own].sum(axis=1))
            case ["daily", ["state", name, dims]]:
                return np.diff(person_days[:, self.places(name, only(at, dims))].sum(axis=1))
            case ["end", x]:
                return read(x, 1 - INSTANT, states[1:])
            case ["by_report_date", x]:
                return read(x, lag, states)
            case ["delayed", x, delay]:
                return np.convolve(of(x), self.delay_shares(delay, at))[: self.days]
            case ["cumulative", x]:
                return np.cumsum(of(x))
            case ["shifted", x, n]:
                values = of(x)
                early = 0 if self.counts_events(x) else values[0]
                return np.array([values[day - n] if day >= n else early for day in days])
            case ["rolling", x, n, centred]:
                values, ahead = of(x), n // 2 if centred else 0
                return np.array(
                    [values[max(day + ahead - n + 1, 0) : day + ahead + 1].mean() for day in days]
                )
            case ["rt", wanted]:
                return np.array([self.reproduction_number(t, states[t], wanted) for t in days])
            case ["r0", wanted]:
                return np.full(self.days, self.reproduction_number(0, self.all_susceptible, wanted))
        return read(expression, 0, states)

    def over(self, expression, at, begins, length):
        """What has a value at every moment: its mean over a span, or its value then."""
        if not (length and callable(self.value(expression, at))):
            return self.at_moment(expression, at, begins)
        inner = [t for t in (*self.corners, *range(self.days)) if begins < t < begins + length]
        nodes, weights = np.polynomial.legendre.leggauss(12)
        return (
            sum(
                weight * (b - a) / 2 * self.at_moment(expression, at, a + (node + 1) * (b - a) / 2)
                for a, b in itertools.pairwise(sorted({begins, begins + length, *inner}))
                for node, weight in zip(nodes, weights, strict=True)
            )
            / length
        )

    def at_moment(self, expression, at, t):
        y = next(solution for end, solution in self.pieces if t <= end)(t)[: len(self.states)]
        return as_function(self.value(expression, at))(t, y, y)

    def counts_events(self, expression):
        match expression:
            case ["output", name]:
                return self.counts_events(self.d["outputs"][name]["value"])
            case ["*", a, b]:
                return self.counts_events(a) or self.counts_events(b)
        return mentions(expression, "flow")

    def delay_shares(self, delay, at):
        if delay[0] == "shares":
            return np.array(delay[1]) / sum(delay[1])
        mean, sd = (self.value(part, at) for part in delay[1:])
        if delay[0] == "gamma":
            arrived = stats.gamma.cdf, (mean / sd) ** 2, 0, sd**2 / mean
        else:
            variance = math.log(1 + (sd / mean) ** 2)
            arrived = stats.lognorm.cdf, math.sqrt(variance), 0, mean * math.exp(-variance / 2)
        if "unit" in self.d:  # From any moment of the period.
            shares = [quad(arrived[0], k, k + 1, arrived[1:])[0] for k in range(self.days)]
            return np.diff(shares, prepend=0)
        return np.diff(arrived[0](np.arange(self.days + 1) - 0.5, *arrived[1:]))  # From noon.

    @cached_property
    def outputs(self):
        """Each by date, and then by its dimensions."""
        found = {}
        for name, output in self.d["outputs"].items():
            columns = [self.by_date(output["value"], at) for at in self.strata(output["dims"])]
            shape = [len(self.d["dimensions"][dim]) for dim in output["dims"]]
            found[name] = np.array(columns).T.reshape(self.days, *shape)
        return found

    # Targets

    def expected(self, target):
        """The output (`mu`) and each other argument, by observation and stratum."""
        lag, output = target["lag"], ["output", target["output"]]
        first, period = np.array(target["first_days"]), target["period"]
        reported = first.astype(int)[:, None] + np.arange(period or 1)
        how = target.get("aggregate", "mean" if target["family"] in SURVEYS else "sum")
        aggregate, columns = getattr(np, how), []
        for k, at in enumerate(self.strata(self.d["outputs"][target["output"]]["dims"])):
            daily = self.by_date(output, at, lag)[reported - lag]
            column = {"mu": aggregate(daily, axis=1)}
            value = self.d["outputs"][target["output"]]["value"]
            if "unit" in self.d and not mentions(value, *OF_PERIODS):
                means = np.array([self.over(value, at, t - lag, period) for t in first])
                column["mu"] = means * (period if how == "sum" and period else 1)
            for key, argument in target["arguments"].items():
                if mentions(argument, "known"):
                    column[key] = np.array(argument[1], float)[:, k]
                    continue
                follows = mentions(argument, "output", "state", "flow")
                values = self.by_date(argument, at, lag)[reported - lag if follows else reported]
                if "unit" in self.d and not follows:
                    column[key] = np.array([self.over(argument, at, t, period) for t in first])
                elif self.counts_events(argument):
                    column[key] = (np.sum if key == "tested" else aggregate)(values, axis=1)
                elif key == "probability":
                    column[key] = np.average(values, 1, np.maximum(daily, 1e-300))
                else:
                    column[key] = values.mean(axis=1)
            columns.append(column)
        return {key: np.array([column[key] for column in columns]).T for key in columns[0]}


def chance_positive(mu, ascertainment=1, sensitivity=1, specificity=1, **_):
    return sensitivity * ascertainment * mu + (1 - specificity) * (1 - ascertainment * mu)


def _binomial(x, size, p):
    """By way of the beta density, since the size need not be whole."""
    return stats.beta.logpdf(p, x + 1, size - x + 1) - np.log(size + 1)


def _negative_binomial(x, mu, dispersion):
    return stats.nbinom.logpmf(x, dispersion, dispersion / (dispersion + mu))


def log_density(family, x, mu, **a):
    match family:
        case "Poisson":
            return stats.poisson.logpmf(x, mu)
        case "NegativeBinomial":
            share = a.get("outliers", 0)
            usual = _negative_binomial(x, mu, a["dispersion"])
            wide = _negative_binomial(x, mu, 1 / (1 / a["dispersion"] + 1 / 4))
            return np.logaddexp(np.log1p(-share) + usual, np.log(share) + wide)
        case "Binomial":
            return _binomial(x, a["tested"], chance_positive(mu, **a))
        case "BetaBinomial":
            p, size = chance_positive(mu, **a), a["concentration"]
            return stats.betabinom.logpmf(x, a["tested"], p * size, (1 - p) * size)
        case "Thinned":
            return _binomial(x, mu, a["probability"])
        case "LogError":
            offset = a.get("offset", 0)
            return stats.lognorm.logpdf(x + offset, a["scale"], 0, mu + offset)
        case "Normal":
            return stats.norm.logpdf(x, mu, a["sd"])
        case "StudentT":
            return stats.t.logpdf(x, a["df"], mu, a["scale"])
        case "Beta":
            return stats.beta.logpdf(x, mu * a["concentration"], (1 - mu) * a["concentration"])
    raise ValueError(family)


def weighted_terms(target, observed, expected):
    """Each observation's part of the log-likelihood. Missing ones are skipped."""
    seen = ~np.isnan(observed)
    with np.errstate(divide="ignore"):
        terms = log_density(
            target["family"], observed[seen], **{key: a[seen] for key, a in expected.items()}
        )
    return terms * target["weight"] / (seen.sum() if target["reduction"] == "mean" else 1)
