"""What a run records of its study, so that its methods can be written without the study."""

import hashlib
import platform
from collections.abc import Mapping
from importlib.metadata import version
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.traversal import graph_inputs

from calib.compiler.graphs import substitute
from calib.model.language.quantity import scope_of, tensor_of
from calib.model.system.description import Description
from calib.model.system.formulas import Formula
from calib.posterior.prior_labels import arguments_of
from calib.posterior.priors import Priors, is_distribution
from calib.posterior.problem import Metadata, Problem
from calib.posterior.terms import Reading, Term
from calib.results.trace import Trace
from calib.support.compat import without_compilers
from calib.support.fingerprint import fingerprint
from calib.support.stamps import written
from calib.support.stored_names import stored_name
from calib.version import __version__

_PACKAGES = ("pymc", "pytensor", "arviz", "numpy", "scipy", "pandas", "xarray", "numba", "llvmlite")
# The meaning of PyMC's arguments, in the order in which its graphs hold them.
_ARGUMENTS = {
    "beta": ("alpha", "beta"),
    "dirichlet": ("concentration",),
    "exponential": ("mean",),
    "gamma": ("shape", "scale"),
    "guided_steps": ("mean", "axes", "variances", "own_sd", "later_means", "later_sd"),
    "halfnormal": ("lower", "sigma"),
    "logit_normal": ("mu", "sigma"),
    "lognormal": ("mu", "sigma"),
    "normal": ("mean", "sd"),
    "truncated_normal": ("mu", "sigma", "lower", "upper"),
    "uniform": ("lower", "upper"),
}


def describe(problem: Problem) -> dict[str, Any]:
    """The model, the priors and the targets."""
    description, priors = Description(problem.structure, problem.system), problem.priors
    description.names |= {prior: name for name, prior in priors.distributions.items()}
    parameters = {
        name: {
            "description": parameter.description,
            "unit": parameter.unit,
            "dims": list(parameter.dims),
            "steps": bool(parameter.step_sd),
            "source": problem.metadata.sources.get(name, ""),
            "prior": _prior(priors.distributions[name], priors.in_order(name), description)
            if name in priors.distributions
            else None,
            "value": priors.fixed[name].ravel().tolist() if name in priors.fixed else None,
        }
        for name, parameter in priors.parameters.items()
    }
    targets = {term.name: _likelihood(term, description) for term in problem.terms}
    return {"parameters": parameters, "targets": targets} | description.of_model(problem.calendar)


def _prior(
    distribution: Variable, in_order: Mapping[Variable, Variable], description: Description
) -> Formula:
    node = distribution.owner
    op = getattr(node.op, "base_rv_op", node.op)
    family = getattr(op, "_print_name", [type(op).__name__.removesuffix("RV")])[0]
    keys = _ARGUMENTS.get(str(op.name), ())
    operands = substitute(arguments_of(node), in_order)
    if op is not node.op:  # Truncated: the limits follow the family's own arguments.
        family, operands = f"Truncated{family}", operands[len(operands) - len(keys) - 2 :]
        keys = (*keys, "lower", "upper")
    arguments = [_argument(operand, description) for operand in operands]
    if len(keys) == len(arguments):
        arguments = [["eq", ["text", key], a] for key, a in zip(keys, arguments, strict=True)]
    return ["call", family, *arguments]


def _argument(operand: Variable, description: Description) -> Formula:
    roots = list(graph_inputs([operand], list(description.names)))
    if is_distribution(operand) or not all(isinstance(root, Constant) for root in roots):
        return description.formula(operand)
    with without_compilers():
        value = operand.data if isinstance(operand, Constant) else operand.eval()
    return description.formula.of_array(np.asarray(value), ())


def _likelihood(term: Term, description: Description) -> dict[str, Any]:
    formula, target = description.formula, term.target
    arguments = {key: formula(_as_written(reading)) for key, reading in term.readings.items()}
    for key, values in term.known.items():
        same = np.ptp(values) == 0
        arguments[key] = formula(values[0]) if same else ["text", "given for each observation"]
    settings = {
        key: vars(target)[key] for key in ("lower", "upper", "centre") if key in vars(target)
    }
    arguments |= {k: formula(v) for k, v in settings.items() if v not in (-np.inf, np.inf)}
    read = term.readings["model"]
    return {
        "arguments": arguments,
        "dates": [written(term.dates[0]), written(term.dates[-1])],
        "days": np.unique(term.lengths.round(9)).tolist(),
        "adds": read.adds,
        "lag": read.lag,
        "file": term.read.source if term.read else None,
    } | ({"moments": True} if read.method == "instant" else {})


def _as_written(reading: Reading) -> Any:
    if reading.weighted is not None:
        return reading.weighted
    tensor, meanings = tensor_of(reading.quantity), scope_of(reading.quantity).meanings
    return meanings[tensor].source if reading.method == "integral" else tensor


def record_of(problem: Problem) -> dict[str, Any]:
    """The part of ``run.json`` that does not depend on the draws."""
    terms, priors = problem.terms, problem.priors
    read = {term.name: term.read for term in terms if term.read}
    skipped = [(term.name, term.target.skipped) for term in terms if term.target.skipped]
    return {
        "parameters": {parameter.name: parameter.description for parameter in priors.free},
        "fixed": {name: value.tolist() for name, value in priors.fixed.items()},
        "targets": {term.name: _about(term) for term in terms},
        "counts": [name for name, o in problem.outputs.items() if o.quantity.kind == "count"],
        "input_hashes": {"model": problem.inputs_hash}
        | {f"target:{term.name}": data_digest(term) for term in terms}
        | {data.source: data.digest for data in read.values()},
        "warnings": problem.warnings
        + [f"Target {n!r}: {text}" for n, data in read.items() for text in data.warnings],
        "notes": [f"Target {n!r}: {text}" for n, data in read.items() for text in data.notes]
        + [f"Target {name!r} skips {n} missing value{'s' * (n > 1)}." for name, n in skipped],
        "methods": describe(problem),
    }


def identify(trace: Trace, metadata: Metadata) -> None:
    """Adds the study's name and notes to a trace, and the versions of the software."""
    record = trace.record
    trace.record = {
        "study": metadata.name,
        **{key: getattr(metadata, key) for key in ("variant", "options", "synthetic", "scenarios")},
        "headlines": [list(request) for request in metadata.headlines],
        **({"view": dict(metadata.view)} if metadata.view else {}),
        **({"inherited": list(metadata.inherited)} if metadata.inherited else {}),
        **record,
        "input_hashes": record["input_hashes"] | metadata.input_hashes,
        "warnings": [*metadata.warnings, *metadata.inherited, *record["warnings"]],
        "notes": [*metadata.notes, *record["notes"]],
        "versions": {"calib": __version__, "python": platform.python_version()}
        | {package: version(package) for package in _PACKAGES},
    }
    approximate = {"posterior": "approximate (ABC)"} if trace.approximate else {}
    for dataset in (*trace.groups.values(), trace.outputs):
        dataset.attrs |= metadata.attributes | approximate


def likelihood_digest(term: Term) -> str:
    """A hash of how the observations are compared with the model's values."""
    stand_ins = {key: pt.tensor(key, shape=term.observed.shape) for key in term.readings}
    places: list[Any] = [(r.where, r.shares, r.weighted is None) for r in term.readings.values()]
    places += [(r.spans, r.method, True) for r in term.readings.values() if r.spans is not None]
    excess = term.target.excess(stand_ins["model"])
    return fingerprint(term.pointwise(term.observed, stand_ins), excess, places, term.weight)


def prior_digests(priors: Priors) -> dict[str, str]:
    """A hash of each log density, in which every prior stands under its name."""
    with pm.Model(model=None):
        variables = priors.register()
    named = {variable: variable.type(name) for name, variable in variables.items()}
    return {
        name: fingerprint(substitute([pm.logp(variable, named[variable], warn_rvs=False)], named))
        for name, variable in variables.items()
    }


def _about(term: Term) -> dict[str, Any]:
    target, output = term.target, term.readings["model"].quantity
    return {
        "family": stored_name("likelihood", target) or type(target).__name__,
        "output": target.output if isinstance(target.output, str) else None,
        "observations": term.observed.size,
        "skipped": target.skipped,
        "strata": list(term.strata),
        "weight": float(target.weight),
        "reduction": target.reduction,
        "pointwise_weight": float(term.weight),
        "smoothed": scope_of(output).is_smoothed(tensor_of(output)),
        "constraint": term.is_constraint,
        "discrete": False
        if target.discrete is None and (term.observed % 1).any()
        else target.discrete,
    }


def data_digest(term: Term) -> str:
    """A hash of the observations, which does not depend on how they are modelled."""
    columns = [
        list(map(written, term.first_days)),
        term.lengths,
        term.observed,
        *term.strata.values(),
    ]
    columns += [term.known["tested"]] if "tested" in term.known else []
    return hashlib.sha256(repr([np.asarray(c).tolist() for c in columns]).encode()).hexdigest()
