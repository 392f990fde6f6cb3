"""Plain descriptions of correct models, and the Hypothesis strategy that draws them.

A description is JSON. Strata are given by position, and dates as days since the start. An
expression is a number or a list that begins with its kind, such as `["step", at, before, after]`;
`naive.Reading.value` and `by_date` define the kinds. A matrix is a table by `dim` and `dim'`.

With a `unit`, "days" are that unit. `endemic` is the length of the cycle that the run starts on,
or 0 for an equilibrium.

Hypothesis supplies the generator's random numbers. It does not shrink a description, since each
try costs a compilation.
"""

import math

from hypothesis import HealthCheck, Phase, given, seed, settings
from hypothesis import strategies as st
from nets.naive import OF_PERIODS, mentions

WORDS = {
    "age": ["young", "adult", "old"],
    "place": ["north", "east", "south"],
    "strain": ["wild", "alpha", "delta"],
    "form": ["mild", "severe", "hidden"],
}
INTEGERS = [[0, 20, 40], [3, 2, 1], [0, 1, 2], [1, 2, 3], [2, 1, 0], [1, 0, 2], [65, 5, 18]]
SMALL = (0.25, 0.45)  # The range of the parameters that can have one and the same prior.


def descriptions(*needs):
    """`needs` are features that every model has or, after "no ", that none has."""
    return st.randoms(use_true_random=True).map(lambda rng: Draft(rng, needs).finished())


def drawn(strategy, count, number):
    """So many examples, the same for the same number. Hypothesis's simplest one is left out."""
    found = []

    @seed(number)
    @settings(
        max_examples=count + 1,
        database=None,
        deadline=None,
        phases=[Phase.generate],
        suppress_health_check=list(HealthCheck),
    )
    @given(strategy)
    def collect(example):
        found.append(example)

    collect()
    return found[1:]


def times(first, *others):
    return ["*", first, times(*others)] if others else first


class Draft:
    def __init__(self, rng, needs):
        self.rng, self.needs, self.pick = rng, needs, rng.choice
        self.days = rng.randint(14 if "regular series" in needs else 10, 20)
        self.dimensions, self.parameters, self.inputs = {}, {}, {}
        self.compartments, self.flows, self.outputs, self.targets = {}, {}, {}, {}
        self.infected, self.susceptible = [], []
        self.has_walk, self.settings = False, {}
        if "unit" in needs:
            self.settings["unit"] = self.pick(["weeks", "months", "years", "undated"])
        if "endemic" in needs:
            self.settings["endemic"] = self.pick([0, 0, self.number(4, 9)])
            self.needs += ("waning", "no ward", "no demography", "no move matrix")

    def finished(self):
        self.choose_dimensions()
        self.add_course()
        self.add_transmission()
        self.add_demography()
        self.add_outputs()
        self.add_targets()
        parts = "days dimensions parameters inputs compartments flows infected susceptible"
        parts = {name: getattr(self, name) for name in [*parts.split(), "outputs", "targets"]}
        return parts | self.settings | {"seed": self.rng.getrandbits(32)}

    # Choices

    def chance(self, p, feature=None):
        if f"no {feature}" in self.needs:
            return False
        return feature in self.needs or self.rng.random() < p

    def some(self, items, p=0.5):
        return [item for item in items if self.chance(p)]

    def number(self, low, high):
        return float(f"{self.rng.uniform(low, high):.4g}")

    def shares(self, count):
        weights = [self.rng.randint(2, 9) for _ in range(count)]
        return [weight / sum(weights) for weight in weights]

    def size(self, dim):
        return len(self.dimensions[dim.rstrip("'")])

    # Expressions

    def table(self, dims, low, high):
        def nested(dims):
            if not dims:
                return self.number(low, high)
            return [nested(dims[1:]) for _ in range(self.size(dims[0]))]

        return ["table", list(dims), nested(dims)] if dims else nested(dims)

    def parameter(self, value, name=None):
        name = name or f"p{len(self.parameters)}"
        self.parameters.setdefault(name, value)
        return ["parameter", name]

    def named(self, value, p=0.3):
        if not self.chance(0.6 if "names" in self.needs else p):
            return value
        self.inputs[name := f"input{len(self.inputs)}"] = value
        return ["input", name]

    def constant(self, dims, low, high):
        """Numbers, a parameter or a named input, by all of these dimensions."""
        table = self.table(dims, low, high)
        return self.parameter(table) if self.chance(0.35) else self.named(table, 0.15)

    def moment(self):
        day = self.rng.randint(1, self.days - 2)
        fraction = day + self.number(0.1, 0.9)
        if self.chance(0.8 if "fitted times" in self.needs else 0.25):
            return self.parameter(fraction)
        return self.pick([["date", day], ["date", day], fraction])

    def condition(self):
        if self.chance(0.5):
            return ["after", self.moment()]
        middle = self.rng.randint(3, self.days - 3) + self.number(0.41, 0.59)
        return ["within", middle, self.parameter(self.pick([1, 2]) + self.number(0.1, 0.3))]

    def series(self, dims, low, high):
        days = sorted(self.rng.sample(range(1, self.days + 6), self.rng.randint(2, 4)))
        if self.chance(0.85, "early series"):
            days.insert(0, self.pick([0, 0, -3]))
        values = [self.table(dims[:1], low, high) for _ in days]
        if self.chance(0.4):
            i = self.rng.randrange(len(days))
            values[i] = self.parameter(values[i])
        return ["series", self.pick(["hold", "linear"]), days, values]

    def of_time(self, dims, low, high, kind=None):
        dims = self.some(dims, 0.4)
        kind = kind or self.pick(["series", "series", "step", "ramp", "switch"])
        if kind == "series":
            return self.named(self.series(dims, low, high))
        ends = [self.table(dims, low, high), self.constant(dims, low, high)]
        if kind == "switch":
            return ["switch", self.condition(), *ends]
        if kind == "step":
            return self.named(["step", self.moment(), *ends])
        ramp = ["ramp", self.moment(), self.number(2, 7), *ends]
        return self.named([*ramp, self.chance(0.2) and "unit" not in self.needs])

    def varying(self, dims, low, high, p=0.12):
        if self.chance(p):
            return self.of_time(dims, low, high)
        return self.constant(self.some(dims, 0.4), low, high)

    # Structure

    def choose_dimensions(self):
        self.groups = self.pick([[], ["age"], ["age"], ["age"], ["age"], ["age", "place"]])
        if "move matrix" in self.needs or "switched contacts" in self.needs:
            self.groups = self.groups or ["age"]
        self.kinds = self.pick([[], [], [], ["strain"], ["strain"], ["form"]])
        if len(self.groups) == 2 and self.chance(0.7):
            self.kinds = []
        dims = self.groups + self.kinds
        length = 3 if len(dims) == 1 and self.chance(0.5) else 2
        for dim in dims:
            count = 3 if len(dims) == 2 and self.chance(0.06) else length
            labels = self.pick(INTEGERS) if self.chance(0.45) else WORDS[dim]
            self.dimensions[dim] = labels[:count]
        self.carries = [dim for dim in self.kinds if dim == "strain"]
        mixes = self.groups and self.chance(0.7, "switched contacts")
        self.mixing = [self.pick(self.groups)] if mixes else []
        self.asks_r = self.chance(0.12, "reproduction number")

    def compartment(self, name, dims, initial=0, stages=1, counted=True, home="S"):
        """`home` is where its people would be if nobody had ever been infected."""
        found = {"dims": list(dims), "initial": initial, "stages": stages, "counted": counted}
        if stages > 1 and self.chance(0.15):
            found["entry"] = self.shares(stages)
        self.compartments[name] = found | {"home": home}

    def flow(self, kind, **terms):
        self.flows[name := f"{kind}{len(self.flows)}"] = {"kind": kind, **terms}
        return name

    def stages(self):
        return self.pick([1, 1, 2] if len(self.dimensions) > 1 else [1, 1, 2, 2, 3])

    def pace(self, source):
        dims = self.compartments[source]["dims"]
        if self.compartments[source]["stages"] > 1 or self.chance(0.5):
            return {"mean_days": self.varying(dims, 3, 7)}
        return {"rate": self.varying(dims, 0.15, 0.35)}

    def add_course(self):
        groups, ill = self.groups, self.groups + self.kinds
        self.compartment("S", groups, self.constant(groups, 20_000, 90_000))
        seeds = self.constant(ill, 40, 200)
        self.arrives_late = bool(self.carries) and self.chance(0.5)
        if self.arrives_late:
            seeds = times(seeds, ["table", ["strain"], [1] + [0] * (self.size("strain") - 1)])
        self.compartment("I", ill, seeds, self.stages())
        self.infected, self.by, self.first = ["I"], {"I": 1}, "I"

        kept = groups if self.chance(0.75, "waning") else self.mixing
        immune = self.table(kept, 500, 5000) if kept == groups and self.chance(0.4) else 0
        ending = {"destination": "R"}
        self.reinfects = bool(self.carries) and kept == groups and self.chance(0.25)
        if self.reinfects:
            self.dimensions["past"] = self.dimensions["strain"]
            kept, immune = [*kept, "past"], 0
            ending["rename"] = {"past": "strain"}
        self.compartment("R", kept, immune)

        if self.chance(0.35, "stiff"):
            self.compartment("E", ill, 0, self.stages())
            self.infected.append("E")
            self.first, pace = "E", self.pace("E")
            if "stiff" in self.needs:
                self.settings["stiff"] = True
                pace = {"mean_days": times(10 ** self.number(-7, -3), self.varying(ill, 3, 7))}
            if self.chance(0.3):
                self.compartment("A", ill)
                self.infected.append("A")
                self.by["A"] = self.constant([], 0.3, 0.7)
                share = self.constant(self.some(ill), 0.2, 0.6)
                self.flow("flow", source="E", destination="A", share=share, **pace)
                self.flow("flow", source="E", destination="I", share=["-", 1, share], **pace)
                self.flow("flow", source="A", **ending, **self.pace("A"))
            else:
                self.flow("flow", source="E", destination="I", **pace, **self.scattering(groups))
        scattering = {} if self.reinfects else self.scattering([d for d in groups if d in kept])
        self.flow("flow", source="I", **ending, **self.pace("I"), **scattering)
        if self.chance(0.2, "ward"):
            self.add_ward(ill, ending)
        if kept[: len(groups)] == groups and self.chance(0.2, "waning"):
            rates = (0.2, 0.4) if "endemic" in self.needs else (0.01, 0.05)
            self.flow("flow", source="R", destination="S", rate=self.varying(groups, *rates))

    def scattering(self, dims):
        if not dims or self.chance(0.8):
            return {}
        dim = self.pick(dims)
        rows = [self.shares(self.size(dim)) for _ in range(self.size(dim))]
        return {"dim": dim, "to": ["table", [dim, f"{dim}'"], rows]}

    def add_ward(self, ill, ending):
        self.compartment("H", ill, self.pick([0, self.table(ill, 5, 20)]), self.pick([1, 2]))
        self.compartment("D", [], counted=False, home=None)
        self.flow("flow", source="I", destination="H", rate=self.varying(ill, 0.02, 0.08))
        if self.chance(0.3) and not self.arrives_late:
            self.infected.append("H")
            self.by["H"] = self.number(0.1, 0.4)
        if self.arrives_late:
            self.compartments["H"]["initial"] = 0
        shares = self.shares(2)
        if self.chance(0.6):
            self.compartments["H"]["branches"] = {"dies": shares[0], "recovers": shares[1]}
            ways = [
                {"branch": branch, "mean_days": self.constant(self.some(ill), 3, 12)}
                for branch in ("dies", "recovers")
            ]
        else:
            stay = self.constant(self.some(ill), 3, 12)
            ways = [{"share": share, "mean_days": stay} for share in shares]
        self.flow("flow", source="H", destination="D", **ways[0])
        self.flow("flow", source="H", **ending, **ways[1])

    def infection(self, source, destination, by, rate, **terms):
        if "form" in self.compartments[destination]["dims"]:
            terms["share"] = ["table", ["form"], self.split]
        terms = {"carries": self.carries, "plain": self.chance(0.2), **terms}
        return self.flow(
            "infection", source=source, destination=destination, by=by, rate=rate, **terms
        )

    def contacts(self):
        if not self.mixing:
            return {}
        (dim,) = self.mixing
        low, high = 0.3 / self.size(dim), 1.7 / self.size(dim)
        matrix = self.named(self.table([dim, f"{dim}'"], low, high))
        if self.chance(0.25, "switched contacts"):
            matrix = ["switch", self.condition(), self.table([dim, f"{dim}'"], low, high), matrix]
        elif self.chance(0.15):
            matrix = times(self.of_time([], 0.6, 1.2), matrix)
        return {"dim": dim, "contacts": matrix}

    def add_transmission(self):
        """Every route's rate is in proportion to `beta`."""
        groups, ill, carries = self.groups, self.groups + self.kinds, self.carries
        self.split = self.shares(self.size("form")) if "form" in ill else None
        beta = self.parameter(self.table(self.some(groups + carries), 0.15, 0.4), "beta")
        if "endemic" in self.needs:  # So that R0 is above 1.
            beta = times(5, beta)
        factors = [beta]
        if self.chance(0.5 if "names" in self.needs else 0.1):
            self.inputs["handle"] = beta
            factors = [["+", times(0.3, ["input", "handle"]), times(0.7, beta)]]
        if self.chance(0.5, "dated rate") or "fitted times" in self.needs:
            factors.append(self.of_time(groups + carries, 0.5, 1.3))
        if cycle := self.settings.get("endemic"):
            factors.append(["+", 1, times(self.number(0.1, 0.5), ["wave", 2 * math.pi / cycle])])
        if self.chance(0.08, "walk"):
            every, self.has_walk = self.pick([5, 7]), True
            steps = [self.number(-0.2, 0.2) for _ in range(math.ceil(self.days / every))]
            factors.append(["walk", "drift", every, steps])
        terms = self.contacts()
        if self.chance(0.08):
            factors.append(["caution", "I", self.number(1000, 5000)])
            terms["plain"] = False
        if self.chance(0.12):
            self.compartment("W", self.mixing + carries, counted=False, home=None)
            self.infected.append("W")
            shed = times(self.constant([], 0.1, 0.3), ["state", "I", self.mixing + carries])
            self.flow("imports", destination="W", per_day=shed)
            self.flow("exit", sources=["W"], rate=self.constant([], 0.2, 0.5))
            self.by["W"] = self.number(0.2, 0.6)
        self.cases = self.infection("S", self.first, self.by, times(*factors), **terms)

        if self.reinfects:
            escape = self.constant(["past", "strain"], 0.1, 0.6)
            self.infection("R", self.first, self.by, times(beta, escape))
        if self.chance(0.15):
            protected = self.pick([0, self.table(groups, 2000, 9000)])
            self.compartment("V", groups, protected)
            self.susceptible = ["S"] if protected else []
            pace = self.pick(["per_day", "rate"])
            amount = self.constant(groups, *((5, 30) if pace == "per_day" else (0.003, 0.02)))
            self.flow("flow", source="S", destination="V", **{pace: amount})
            self.infection("V", self.first, self.by, times(beta, self.constant([], 0.2, 0.6)))
        if self.chance(0.1):
            self.add_vectors(beta)
        if self.arrives_late or self.chance(0.2):
            select = {dim: self.rng.randrange(self.size(dim)) for dim in self.some(groups)}
            select |= {"strain": 1} if carries else {}
            shape = self.pick(["box", "triangle"])
            pulse = self.named(["pulse", self.moment(), self.number(1.5, 5), shape])
            people = self.constant([dim for dim in ill if dim not in select], 20, 80)
            self.flow(
                "imports", destination=self.first, per_day=times(people, pulse), select=select
            )

    def add_vectors(self, beta):
        dims, counted = self.mixing, self.chance(0.5)
        self.compartment("Sv", dims, self.table(dims, 50_000, 90_000), 1, counted, "Sv")
        self.compartment("Iv", dims + self.carries, 0, 1, counted, "Sv")
        self.infected.append("Iv")
        self.susceptible += ["Sv"] * bool(self.susceptible)
        hosts = 50_000 * math.prod(map(self.size, self.groups))
        self.infection("S", self.first, {"Iv": 1}, times(0.5, beta), population=hosts)
        self.infection("Sv", "Iv", {"I": 1}, self.constant([], 0.1, 0.3), population=hosts)
        self.flow("exit", sources=["Sv", "Iv"], rate=self.constant([], 0.08, 0.12))
        self.flow("imports", destination="Sv", per_day=self.table(dims, 5000, 9000))

    def add_demography(self):
        hosts = [name for name, c in self.compartments.items() if c["home"] == "S"]
        if self.chance(0.15, "demography"):
            self.flow("exit", sources=self.some(hosts, 0.7) or ["I"], rate=self.number(0.002, 0.02))
        if self.chance(0.12, "demography"):
            select = dict.fromkeys(self.some(self.groups), 0)
            rate = self.constant([dim for dim in self.groups if dim not in select], 5e-4, 3e-3)
            self.flow("births", destination="S", rate=rate, select=select)
        if self.groups and self.chance(0.25, "move matrix"):
            dim = self.pick(self.groups)
            able = [name for name in hosts if dim in self.compartments[name]["dims"]]
            count = self.size(dim)
            pairs = [[i, i + 1] for i in range(count - 1)] + self.some([[count - 1, 0]])
            how = {"pairs": pairs}
            if self.chance(0.6, "move matrix"):
                rows = [
                    [self.number(0.5, 1.5) * ([i, j] in pairs) for j in range(count)]
                    for i in range(count)
                ]
                how = {"to": self.named(["table", [dim, f"{dim}'"], rows], 0.5)}
            rate = self.varying([dim], 0.01, 0.06)
            self.flow("move", sources=self.some(able, 0.7) or ["S"], dim=dim, rate=rate, **how)

    # Outputs and targets

    def output(self, name, value, dims, kind):
        self.outputs[name] = {"value": value, "dims": list(dims), "kind": kind}

    def delay(self, dims):
        kind = self.pick(["shares", "gamma", "lognormal"])
        if kind == "shares":
            return [kind, [round(share, 3) for share in self.shares(self.rng.randint(2, 5))]]
        return [kind, self.constant(self.some(dims, 0.3), 2, 5), self.constant([], 1, 2)]

    def reduced(self, value, dims):
        if not dims or self.chance(0.7):
            return value, dims
        dim, *rest = self.rng.sample(dims, len(dims))
        picked = ["pick", value, dim, self.rng.randrange(self.size(dim))]
        return picked if dim != "strain" and self.chance(0.4) else ["sum", value, dim], rest

    def add_outputs(self):
        dims = self.some(self.groups + self.kinds)
        value, kind = ["daily", ["flow", self.cases, dims]], "count"
        if self.chance(0.45):
            value = ["delayed", value, self.delay(dims)]
        value, dims = self.reduced(value, dims)
        value = times(self.parameter(self.number(*SMALL), "detected"), value)
        if self.chance(0.15):
            value = times(value, self.of_time(dims, 0.7, 1.2))
        if self.chance(0.15):
            value = ["shifted", value, self.rng.randint(1, 3)]
        if self.chance(0.12):
            value = times(value, ["by_report_date", self.of_time(dims, 0.6, 1.3)])
        elif self.chance(0.15):
            value, kind = ["rolling", value, self.pick([3, 5]), self.chance(0.5)], "other"
        self.output("cases", value, dims, kind)

        name = self.pick(list(self.compartments))
        dims = self.some(self.compartments[name]["dims"], 0.8)
        value = ["state", name, dims]
        value = self.pick([value, value, ["end", value], ["daily", value]])
        if value[0] != "daily" and self.chance(0.3):
            value = ["shifted", value, self.rng.randint(1, 4)]
        elif self.chance(0.15):
            value = ["rolling", value, self.pick([3, 7]), self.chance(0.5)]
        self.output("level", value, dims, "other")

        if self.chance(0.4):
            counted = [c["dims"] for c in self.compartments.values() if c["counted"]]
            dims = self.some([dim for dim in self.groups if all(dim in c for c in counted)])
            value = ["/", ["state", self.pick(["I", "R"]), dims], ["population", dims]]
            self.output("share", ["end", value] if self.chance(0.3) else value, dims, "ratio")
        if self.chance(0.5):
            name, flow = self.pick(list(self.flows.items()))
            ends = [flow[end] for end in ("source", "destination") if end in flow]
            ends = [self.compartments[end]["dims"] for end in [*ends, *flow.get("sources", [])]]
            dims = [dim for dim in ends[0] if all(dim in end for end in ends)]
            unclear = [*flow.get("select", {}), flow.get("dim")]
            dims = self.some([dim for dim in dims if dim not in unclear])
            value, kind = ["daily", ["flow", name, dims]], "count"
            if self.chance(0.3):
                value, kind = ["cumulative", value], "other"
            if self.chance(0.3):
                value = ["shifted", value, self.rng.randint(1, 4)]
            self.output("moved", value, dims, kind)
        if self.asks_r:
            wanted = {dim: self.pick([0, 1]) for dim in self.some(self.carries, 0.3)}
            which = self.pick(["rt", "rt", "r0"])
            self.output(which, [which, wanted], [], "reproduction")

    def add_targets(self):
        self.add_target("cases", "regular series" in self.needs)
        others = [
            n for n, o in self.outputs.items() if n != "cases" and o["kind"] != "reproduction"
        ]
        if self.chance(0.4, "unit"):
            self.add_target("share" if "share" in others else self.pick(others), False)

    def add_target(self, output, regular):
        dims, kind = self.outputs[output]["dims"], self.outputs[output]["kind"]
        families = ["LogError", "Normal", "StudentT"]
        if kind == "ratio":
            families = ["Binomial", "Binomial", "BetaBinomial", "Beta"]
        elif output == "cases":
            families += ["Poisson", "NegativeBinomial"] + ["Thinned"] * 2 * (kind == "count")
        family = self.pick(families)
        period = self.pick([1, 1, 2] if regular else [1, 1, 2, 3, 7])
        lag = self.pick([0, 0, 1, 3])
        spare = self.rng.randint(3, 5) if "early end" in self.needs else 0
        last = max(self.days - period - spare, lag)
        first_days = list(range(min(lag + self.pick([0, 1]), last), last + 1, period))
        if kind == "ratio":
            first_days = self.some(first_days) or first_days
        strata = math.prod(map(self.size, dims))

        def each(make):
            return [[make() for _ in range(strata)] for _ in first_days]

        def argument(low, high, of_time=0.2):
            if self.chance(0.2):
                return ["known", each(lambda: self.number(low, high))]
            return self.varying(dims, low, high, of_time)

        def spread():
            if kind == "count" and self.chance(0.4):
                return times(self.number(0.1, 0.3), ["output", output])
            return argument(10, 40)

        arguments = {}
        match family:
            case "NegativeBinomial":
                arguments["dispersion"] = argument(5, 30)
                arguments |= {"outliers": self.number(0.02, 0.1)} if self.chance(0.25) else {}
            case "Thinned":
                arguments["probability"] = argument(0.3, 0.6, 0.6 * ("unit" not in self.needs))
            case "LogError":
                arguments = {"scale": argument(0.1, 0.4), "offset": self.pick([0, 0.5, 5])}
            case "Normal":
                arguments["sd"] = spread()
            case "StudentT":
                arguments = {"scale": spread(), "df": self.constant([], 3, 8)}
            case "Beta":
                arguments["concentration"] = argument(500, 2000)
            case "Binomial" | "BetaBinomial":
                sizes = ["known", each(lambda: self.rng.randint(500, 5000))]
                arguments["tested"] = self.pick([sizes, sizes, 2000])
                if family == "BetaBinomial":
                    arguments["concentration"] = argument(100, 900)
                elif self.chance(0.3) and "unit" not in self.needs:
                    arguments["tested"] = times(20, ["daily", ["flow", self.cases, dims]])
                ranges = {"sensitivity": 0.7, "specificity": 0.98, "ascertainment": 0.5}
                arguments |= {key: argument(ranges[key], 0.995) for key in self.some(ranges, 0.3)}
        target = {"output": output, "family": family, "arguments": arguments}
        target |= {"first_days": first_days, "period": period, "lag": lag}
        is_instant = not mentions(self.outputs[output]["value"], *OF_PERIODS)
        if self.settings.get("unit") in ("years", "undated") and is_instant and self.chance(0.7):
            moments = [day + self.number(0.1, 0.9) for day in first_days]
            target |= {"first_days": moments, "period": 0}
        if kind == "other" and target["period"] > ("unit" not in self.needs):
            target["aggregate"] = self.pick(["sum", "mean"])
        elif kind == "count" and family in ("LogError", "Normal", "StudentT") and self.chance(0.2):
            target["aggregate"] = "mean"
        missing = 0 if regular else self.pick([0, 0, 0.15])
        ratios = each(lambda: None if self.chance(missing) else self.number(0.75, 1.25))
        ratios[-1] = [ratio or 1 for ratio in ratios[-1]]  # So that there is something to fit.
        self.targets[f"seen_{output}"] = target | {
            "weight": self.pick([1, 1, self.number(0.2, 2)]),
            "reduction": self.pick(["sum", "sum", "mean"]),
            # Each observation over what the model expects of it; None where it is missing.
            "ratios": ratios,
        }
