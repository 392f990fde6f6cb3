"""A prior of the user's own for a random walk's steps, as data from which a forecast can draw."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions import continuous
from pytensor.graph.traversal import ancestors

from calib.compiler.function import Function
from calib.compiler.graphs import substitute
from calib.compiler.translate import shape_of
from calib.model.system.serialise_graph import NotStorable, Writer, read_nodes
from calib.posterior import guided_steps
from calib.posterior.priors import Priors
from calib.support.compat import without_compilers

FAMILIES = {name: getattr(continuous, name) for name in continuous.__all__}


def to_data(priors: Priors, name: str) -> dict[str, Any] | None:
    """None unless the steps are independent, with one of PyMC's families and the same arguments."""
    node, dims = priors.distributions[name].owner, priors.parameters[name].dims
    if isinstance(node.op, guided_steps.GuidedStepsRV):
        return guided_steps.to_data(
            priors.distributions[name], str(priors.parameters[name].step_sd)
        )
    family = [key for key, kind in FAMILIES.items() if type(node.op) is getattr(kind, "rv_type", 0)]
    if not family:
        return None
    beneath = set(ancestors(node.inputs))
    parents = {key: prior for key, prior in priors.distributions.items() if prior in beneath}
    symbols = {
        key: pt.tensor(dtype="float64", shape=shape_of_prior(priors, key)) for key in parents
    }
    if any(symbols[key].type.shape != prior.type.shape for key, prior in parents.items()):
        return None
    changes = priors.in_order(name) | {parents[key]: symbols[key] for key in parents}
    arguments = substitute(node.op.dist_params(node), changes)
    if any(len(shape := shape_of(a)) == len(dims) and shape[0] != 1 for a in arguments):
        return None
    writer = Writer()
    try:
        return {
            "family": family[0],
            "parents": {key: writer.write(symbol)["node"] for key, symbol in symbols.items()},
            "arguments": [writer.write(a.astype("float64"))["node"] for a in arguments],
            "nodes": writer.nodes,
        }
    except NotStorable:
        return None


def shape_of_prior(priors: Priors, name: str) -> tuple[int, ...]:
    return priors.dimensions.shape(priors.parameters[name].dims)


def drawn(
    data: Mapping[str, Any],
    posterior: Callable[[str], np.ndarray],
    shape: tuple[int, ...],
    rng: np.random.Generator,
) -> np.ndarray:
    """New steps by step, draw and strata, each given its draw's values of the prior's parents."""
    if "family" not in data:
        return guided_steps.drawn(data, posterior, shape, rng)
    nodes, (_, count, *strata) = read_nodes(data["nodes"]), shape
    symbols = [nodes[place] for place in data["parents"].values()]
    function = Function(symbols, [nodes[place] for place in data["arguments"]])
    parents = [posterior(name) for name in data["parents"]]
    rows = [function(*(values[i] for values in parents)) for i in range(count)]
    arguments = [
        np.array([np.broadcast_to(value, (1, *strata))[0] for value in column])
        for column in zip(*rows, strict=True)
    ]
    with without_compilers():
        # A family's own dist() would convert its arguments, which these already are.
        step = pm.Distribution.dist.__func__(FAMILIES[data["family"]], arguments, size=shape[1:])
        return np.reshape(pm.draw(step, draws=shape[0], random_seed=rng), shape)
