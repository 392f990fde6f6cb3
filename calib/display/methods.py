"""A methods section, written from what a run records of its study."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from calib.display.document import (
    Block,
    Heading,
    Paragraph,
    TableBlock,
    Text,
    as_latex,
    as_markdown,
)
from calib.display.notation import pace_of, plain, unit_of
from calib.display.tables import number
from calib.errors import ModelError, unknown

Record = Mapping[str, Any]
_FAMILIES = {
    "Beta": "Beta, with variance mean (1 - mean) / (concentration + 1)",
    "BetaBinomial": "Beta-binomial",
    "Binomial": "Binomial",
    "Bound": "A hard bound",
    "Custom": "A density of the study's own",
    "LogError": "Normal errors in log(value + offset)",
    "NegativeBinomial": "Negative binomial, with variance mean + mean^2 / dispersion",
    "StudentT": "Student's t",
    "Thinned": "Binomial, with the model's value as its size",
}
_OUTLIERS = "that share of the observations has a further variance of (mean / 2)^2"
_PACES = {"mean_days": "After a mean of ", "rate": "At the rate ", "per_day": "A {}: "}


def written(title: str, record: Record, prior: Mapping[str, np.ndarray], form: str) -> str:
    writers = {"markdown": as_markdown, "latex": as_latex}
    if form not in writers:
        raise ModelError(unknown("form", form, writers))
    return writers[form](f"Methods: {title}", blocks(record, prior))


def blocks(record: Record, prior: Mapping[str, np.ndarray]) -> list[Block]:
    """``prior`` has draws of each parameter, if there are any."""
    methods = record["methods"]
    found = [*model_blocks(methods), *parameter_blocks(methods, prior), *target_blocks(record)]
    if methods["parts"] or methods["arrays"]:
        rows: list[list[Text]] = [[_name(name), part] for name, part in methods["parts"].items()]
        rows += [[_name(array["name"]), _numbers(array)] for array in methods["arrays"]]
        found += [Heading("Further definitions"), TableBlock({"Name": 0.1, "Value": 0.9}, rows)]
    if "sampler" in record:
        found += [Heading("Computation"), *map(Paragraph, _computation(record))]
    if record["notes"]:
        found += [Heading("Notes"), *map(Paragraph, record["notes"])]
    return found


def _name(name: str) -> Text:
    return ["name", name]


def _joined(parts: Iterable[Text], between: str = "; ") -> Text:
    return tuple(piece for i, part in enumerate(parts) for piece in (between * bool(i), part))


def _some(items: list[Any], most: int = 20) -> str:
    return ", ".join(map(str, items if len(items) <= most else [*items[:3], "...", items[-1]]))


def _numbers(array: Record) -> str:
    by = f"By {', '.join(array['dims'])}: " if array["dims"] else ""
    if array["values"] is not None:
        return by + ", ".join(plain(["number", value]) for value in array["values"])
    shape, (low, high) = " by ".join(map(str, array["shape"])), array["range"]
    return f"{by}{shape} known numbers, from {number(low)} to {number(high)}"


def model_blocks(methods: Record) -> Iterator[Block]:
    chance = methods.get("chance")
    what = "numbers of people, who move by chance" if chance else "ordinary differential equations"
    kinds = [f"a system of {methods['states']:,} {what}"] * bool(methods["states"])
    kinds += ["a stochastic simulator, written as a program"] * methods["stochastic"]
    strata = "".join(
        f" The strata of {d} are {_some(labels)}." for d, labels in methods["dimensions"].items()
    )
    yield Heading("Model")
    yield Paragraph(
        f"The model is {' with '.join(kinds)}. It runs from {' to '.join(methods['dates'])}. "
        f"{_time(methods)}{strata}"
    )
    units = unit_of(methods)
    if methods["compartments"]:
        columns = {"Compartment": 0.2, "Strata": 0.25, "Stages": 0.15, "At the start": 0.4}
        yield TableBlock(columns, [_compartment(c) for c in methods["compartments"]])
    if chance:
        yield Paragraph(
            f"Those sizes are rounded. In each step, of length dt = {chance['step']:.4g} "
            f"{units[1]} "
            "or less, a person leaves a compartment with probability 1 - exp(-dt times the sum of "
            "its rates), by an exit that is chosen in proportion to them. Imports and births are "
            "Poisson. All draws use the state and the time as the step begins."
        )
        for name, (sd, dims) in chance["noise"].items():
            each = f"In each step{''.join(f' and each {dim}' for dim in dims)}, "
            yield Paragraph(
                (
                    each,
                    _name(name),
                    " is gamma, with a mean of 1 and an SD of ",
                    sd,
                    " over the root of dt.",
                )
            )
    if endemic := methods.get("endemic"):
        cycle = f"state that repeats with the {endemic['cycle']:g} {units[1]} before the start"
        yield Paragraph(
            "Those sizes fix only the totals that no flow changes. Each run starts from the "
            "endemic "
            f"{cycle if endemic['cycle'] else 'equilibrium of the conditions just before it'}"
            f"{', in proportions of a growing population' * endemic['growing']}, or free of "
            "infection if there is none. Delays and running totals have no events from before."
        )
    if methods["flows"]:
        yield Heading("Flows")
        yield Paragraph(
            "A stay with a mean passes through all of a compartment's stages (X.1, X.2, ...), so "
            "it has an Erlang distribution. A rate is per person, and acts on every stage. The "
            "force of infection is the rate, times any contacts, times the infectious over "
            "everyone who is counted. Each flow's name stands for the people that it moves a "
            f"{units[0]}."
        )
        rows = [
            [_name(f["name"]), f["from"] or "outside", f["into"] or "outside", _flow(f, units)]
            for f in methods["flows"]
        ]
        yield TableBlock({"Flow": 0.07, "From": 0.14, "To": 0.14, "How": 0.65}, rows)
    if methods["inputs"]:
        yield Heading("Inputs")
        yield TableBlock(
            {"Input": 0.25, "Definition": 0.75},
            [[_name(i["name"]), _input(i, units[1])] for i in methods["inputs"]],
        )
    if methods["outputs"]:
        yield Heading("Outputs")
        rows = [
            [
                _name(o["name"]),
                o["description"] + (f" ({o['units']})" if "units" in o else ""),
                o["formula"],
            ]
            for o in methods["outputs"]
        ]
        yield TableBlock({"Output": 0.25, "Meaning": 0.25, "Definition": 0.5}, rows)


def _time(methods: Record) -> str:
    about, (one, many) = methods.get("calendar"), unit_of(methods)
    if not about:
        return "Time, t, is in days from the start, and rates are per day."
    time, every = f"in {many} from the start", about["every"]
    if not about["dated"]:
        time, every = "a plain number" + f", in {many}" * bool(about["unit"]), f"{every:g} {many}"
    elif many == "years":
        time = "the calendar year as a decimal"
    return f"Time, t, is {time}, and rates are per {one}. Outputs are given every {every}."


def _compartment(compartment: Record) -> list[Text]:
    stages, entry = str(compartment["stages"]), compartment["entry"]
    branches = [
        part
        for name, share in compartment.get("branches", {}).items()
        for part in (f"; {name}: ", share)
    ]
    return [
        (_name(compartment["name"]), "" if compartment["counted"] else " (not counted)", *branches),
        ", ".join(compartment["dims"]),
        stages if entry[0] == 1 else f"{stages}, entered in shares {', '.join(map(number, entry))}",
        compartment["initial"],
    ]


def _flow(flow: Record, units: tuple[str, str]) -> Text:
    terms, (kind, pace) = flow["terms"], pace_of(flow)
    parts: list[Text] = [
        (_PACES[kind].format(units[0]), pace, f" {units[1]}" * (kind == "mean_days"))
    ]
    if flow["kind"] == "infection":
        parts = [("Infection by ", terms["by"], " at the rate ", pace)]
    labels = {"contacts": "contacts ", "population": "population ", "share": "share "}
    labels["to"] = f"between strata of {flow['along']}: " if flow["along"] else "arriving by "
    parts += [(label, terms[key]) for key, label in labels.items() if key in terms]
    parts += [f"the infector's {dim} is passed on" for dim in flow["carries"]]
    limited = kind == "per_day" and flow["source"]
    return _joined([*parts, *["no more than the source holds"] * bool(limited)])


def _input(about: Record, unit: str) -> Text:
    given, kind = about["arguments"], about["kind"]
    if "values" in about:
        return _numbers(about)
    if kind == "series":
        count, first, last = about["dates"]
        how = "held from each date" if given["between"][1] == "hold" else "joined by straight lines"
        fitted = f", which depend on {', '.join(about['depends_on'])}" * bool(about["depends_on"])
        return f"Values on {count:,} dates from {first} to {last}{fitted}; {how}"
    if kind in ("random_walk", "autoregression", "damped_trend"):
        shape = "a quadratic spline" if given["smooth"][1] else "straight lines"
        steps, kept = (
            _name(f"{about['name'].removesuffix('_walk')}_{end}")
            for end in ("steps", "persistence")
        )
        rules: dict[str, Text] = {
            "random_walk": ("The sum of ", steps),
            "autoregression": ("From zero, each value is ", kept, " times the last, plus ", steps),
            "damped_trend": ("From zero, each move is ", kept, " times the last, plus ", steps),
        }
        return (rules[kind], ", one every ", given["every"], f" {unit}, joined by {shape}")
    if kind == "seasonal":
        return (
            "A yearly factor whose logarithm is a cosine, with the amplitude ",
            given["amplitude"],
            " and its peak at ",
            given["peak"],
            f" (a date, or {unit} after 1 January)",
        )
    if "value" in given:
        return given["value"]
    return (
        f"A {kind}: ",
        _joined((f"{unit if key == 'days' else key} ", value) for key, value in given.items()),
    )


def parameter_blocks(methods: Record, prior: Mapping[str, np.ndarray]) -> Iterator[Block]:
    rows: list[list[Text]] = []
    for name, about in methods["parameters"].items():
        value: Text = about["prior"] or "No prior"
        if about["value"] is not None:
            value = f"Fixed at {_some([f'{v:.6g}' for v in about['value']])}"
        elif name in prior:
            low, median, high = (
                number(float(f"{q:.2g}")) for q in np.quantile(prior[name], [0.025, 0.5, 0.975])
            )
            value = (value, f"; median about {median}, with 95% between about {low} and {high}")
        meaning = about["description"] + (
            f" (by {', '.join(about['dims'])})" if about["dims"] else ""
        )
        rows.append([_name(name), meaning, about["unit"], value, about["source"]])
    if rows:
        yield Heading("Parameters")
        columns = {
            "Parameter": 0.24,
            "Meaning": 0.24,
            "Unit": 0.08,
            "Prior or value": 0.3,
            "Source": 0.14,
        }
        yield TableBlock(columns, rows)


def covered(record: Record, target: str) -> str:
    """How long a target's observations are."""
    methods = record["methods"]
    days, has_dates = (
        methods["targets"][target]["days"],
        methods.get("calendar", {}).get("dated", True),
    )
    lengths = " to ".join(dict.fromkeys(f"{n:g}" for n in (days[0], days[-1])))
    one, many = ("day", "days") if has_dates else unit_of(methods)
    return f"{lengths} {one if lengths == '1' else many}"


def target_blocks(record: Record) -> Iterator[Block]:
    rows: list[list[Text]] = []
    unit = unit_of(record["methods"])[1]
    for name, about in record["targets"].items():
        more = record["methods"]["targets"][name]
        data = [f"{about['observations']:,} dated {' to '.join(dict.fromkeys(more['dates']))}"]
        if more.get("moments"):
            data.append("each at one moment")
        elif more["days"] != [1] or "calendar" in record["methods"]:
            data.append(
                f"each the {'total' if more['adds'] else 'mean'} of {covered(record, name)}"
            )
        data += [f"by {', '.join(about['strata'])}"] * bool(about["strata"])
        data += [f"compared with the model {more['lag']:g} {unit} earlier"] * bool(more["lag"])
        data += [f"from {more['file']}"] * bool(more["file"])
        neutral = ("ascertainment", "sensitivity", "specificity")
        arguments = {
            k: v for k, v in more["arguments"].items() if not (k in neutral and v == ["number", 1])
        }
        how: list[Text] = [_FAMILIES.get(about["family"], about["family"])]
        how += [(f"{key} ", value) for key, value in arguments.items()]
        how += [_OUTLIERS] * ("outliers" in arguments)
        if about["pointwise_weight"] != 1:
            how.append(f"each term weighted by {number(about['pointwise_weight'])}")
        rows.append([name, "; ".join(data), _joined(how)])
    if rows:
        yield Heading("Targets")
        yield TableBlock({"Target": 0.18, "Observations": 0.32, "Likelihood": 0.5}, rows)


def _accuracy(solver: Record) -> str:
    if "relative_error" in solver:
        change = f"modelled values by at most {100 * solver['relative_error']:.2g}% on average"
    elif "log_likelihood_error" in solver:
        change = f"log-likelihood by at most {solver['log_likelihood_error']:.2g}"
    else:
        return ""
    return f" At typical and extreme draws, a far more careful solve changed the {change}."


def _computation(record: Record) -> Iterator[str]:
    sampler, solver = record["sampler"], record["solver"]
    if solver["method"]:
        steps = (
            f"adaptive steps and a relative tolerance of {solver['tolerance']:g}, or by Radau IIA "
            "wherever they were stiff"
            if solver["tolerance"]
            else f"{solver['steps_per_day']} fixed steps a day"
        )
        yield f"The equations were solved by {solver['method']}, with {steps}.{_accuracy(solver)}"
    if "description" in sampler:  # The samplers below are recorded without one.
        yield sampler["description"]
    elif record.get("approximate"):
        how = {"abc": "rejection", "abc-smc": "sequential importance sampling"}[sampler["name"]]
        distance = (
            "the weighted sum of the targets' mean squared errors"
            if sampler["distance"] == "default"
            else "a function given with the fit"
        )
        yield (
            f"The posterior was approximated by ABC ({how}), with {solver['solves']:,} simulations "
            f"and seed {record['seed']}. The distance was {distance}. {sampler['draws']:,} draws "
            f"within {sampler['threshold']:.4g} were kept."
        )
    else:
        name = (
            f"the No-U-Turn sampler (target acceptance {sampler['target_accept']})"
            if sampler["name"] in ("nuts", "pymc-nuts")
            else "differential-evolution Metropolis (DEMetropolisZ)"
        )
        thinned = f", one kept in {sampler['thinning']}" * (sampler["thinning"] > 1)
        yield (
            f"The posterior was sampled by {name}, with seed {record['seed']}: {sampler['chains']} "
            f"chains of {sampler['tune']:,} warm-up iterations and {sampler['draws']:,} draws"
            f"{thinned}, started around the modes found by optimisation."
        )
    if "emulator_failed" in sampler:
        yield f"An emulator was tried first, and given up because {sampler['emulator_failed']}."
    if "chains" in sampler and not record.get("approximate"):
        yield (
            f"The chains {'met' if record['converged'] else 'DID NOT meet'} the criteria of "
            "convergence, which include rank-normalised R-hat of at most 1.01, and bulk and tail "
            "effective sample sizes of at least 400."
        )
    if "why" in sampler:
        yield sampler["why"]
    versions = record["versions"]
    packages = (f"{name} {versions[name]}" for name in ("calib", "pymc", "pytensor", "arviz"))
    yield f"Software: {', '.join(packages)}."
