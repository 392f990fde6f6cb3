"""Priors and values for a model's parameters."""

import itertools
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pymc.distributions.shape_utils import change_dist_size
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors, graph_inputs

from calib.compiler.graphs import substitute
from calib.errors import ModelError, listing, unknown
from calib.model.symbols.dimensions import Dimensions, Dims, has_rows
from calib.model.symbols.scope import Parameter
from calib.posterior.prior_labels import aligned
from calib.support.compat import without_compilers
from calib.support.labels import Labelled


def element_names(name: str, dims: Dims, dimensions: Dimensions) -> list[str]:
    """``beta`` or ``beta[0-4]``, ``beta[5-9]``, ..., in the order of the flattened values."""
    combinations = itertools.product(*(dimensions.labels[dim] for dim in dims))
    return [f"{name}[{', '.join(map(str, labels))}]" if dims else name for labels in combinations]


def read_value(value: Any, parameter: Parameter, dimensions: Dimensions) -> np.ndarray:
    """A number for all strata, an array, or a dict or pandas object by label."""
    what = f"The value of {parameter.name!r}"
    if parameter.dims and has_rows(value, Labelled):
        inner = replace(parameter, dims=parameter.dims[1:])
        rows = dimensions.rows(value, parameter.dims, what)
        value = [read_value(row, inner, dimensions) for row in rows]
    if isinstance(value, str | bool | Mapping) or value is None:
        raise ModelError(f"{what} is {value!r}. Give a number.")
    shape = np.array(value, dtype=object).shape  # Its rows may be uneven.
    if not parameter.dims and shape:
        raise ModelError(f"{what} has shape {shape}. Give a single number.")
    array, dims = dimensions.read(value, parameter.dims, what)
    sizes = dict(zip(parameter.dims, dimensions.shape(parameter.dims), strict=True))
    return xr.Variable(dims, array).set_dims(sizes).values.copy()


def is_distribution(value: Any) -> bool:
    return isinstance(value, Variable) and hasattr(getattr(value.owner, "op", None), "ndim_supp")


def numbers_in(distribution: Variable) -> list[Any]:
    """The arrays that a prior holds, which whoever made it may still be able to change."""
    roots = graph_inputs([distribution])
    found = [
        root.get_value() if hasattr(root, "get_value") else getattr(root, "data", 0)
        for root in roots
    ]
    return [value for value in found if isinstance(value, np.ndarray)]


def sized(distribution: Variable, parameter: Parameter, dimensions: Dimensions) -> Variable:
    """A copy of a prior in its parameter's shape."""
    name, dims = parameter.name, parameter.dims
    if not distribution.dtype.startswith("float"):
        raise ModelError(
            f"The prior for {name!r} is discrete, but the samplers need continuous ones. Use "
            "a continuous prior; dates and durations may be fractions of a day."
        )
    shape, own = dimensions.shape(dims), distribution.type.shape
    fits = len(own) <= len(shape) and all(
        n in (None, 1, m) for n, m in zip(own[::-1], shape[::-1], strict=False)
    )
    if not fits:
        raise ModelError(
            f"The prior for {name!r} has shape {own}, but the parameter has "
            f"{dimensions.describe(dims)}. Give it the shape {shape}, or scalar arguments."
        )
    return change_dist_size(distribution, shape[: len(shape) - distribution.owner.op.ndim_supp])


def from_data(target: str, observed: np.ndarray, prior_for: Callable[[np.ndarray], Any]) -> Any:
    """A prior that is scaled to a target's data, and that a back-test scales to earlier data."""
    prior = prior_for(observed)
    prior.tag.from_data = (target, prior_for)
    return prior


def from_data_so_far(prior: Any, observed: Mapping[str, np.ndarray]) -> Any:
    origin = getattr(getattr(prior, "tag", None), "from_data", None)
    return origin[1](observed[origin[0]]) if origin and origin[0] in observed else prior


def _each_its_own(given: Mapping[str, Any]) -> dict[str, Any]:
    """One distribution under several names stands for as many independent ones."""
    names = defaultdict(list)
    for name, value in given.items():
        if is_distribution(value):
            names[value].append(name)
    beneath = set(ancestors([part for prior in names for part in prior.owner.inputs]))
    found = dict(given)
    for prior, (first, *others) in names.items():
        if others and prior in beneath:
            raise ModelError(
                f"{listing([first, *others])} have one prior object, and another prior is built on "
                "it, so it is not clear on which of them. Give each its own .dist(...)."
            )
        found |= {name: prior.owner.clone().outputs[prior.index] for name in others}
    return found


class Priors:
    """A PyMC distribution or a fixed value for every parameter.

    A distribution may be built on others in the same dict, which then need not be parameters of
    the model: that is a hierarchical prior.
    """

    def __init__(
        self,
        given: Mapping[str, Any],
        used: Sequence[Parameter],
        declared: Sequence[str],
        dimensions: Dimensions,
    ) -> None:
        self.dimensions = dimensions
        self.parameters = {parameter.name: parameter for parameter in used}
        given = _each_its_own(given)
        self.implied = self._of_random_walks(given)
        given |= self.implied
        self.distributions = {
            name: value for name, value in given.items() if is_distribution(value)
        }
        parents = {a for d in self.distributions.values() for a in ancestors(d.owner.inputs)}
        self.hyperparameters = [name for name, d in self.distributions.items() if d in parents]
        for name, value in given.items():
            if name in self.parameters:
                continue
            if name in self.distributions and value in parents and value.ndim == 0:
                self.parameters[name] = Parameter(name, (), pt.dscalar(name))
            elif name in declared:
                raise ModelError(
                    f"The parameter {name!r} has a prior, but no flow, output or target uses it. "
                    "Use it, or remove the prior."
                )
            else:
                raise ModelError(
                    "A prior is given for a name that is not a parameter. "
                    f"{unknown('parameter', name, self.parameters)}"
                )
        self.missing = [n for n, p in self.parameters.items() if n not in given and not p.step_sd]
        self.fixed = {
            name: self._fixed(name, value)
            for name, value in given.items()
            if name not in self.distributions
        }
        self.free = [self.parameters[name] for name in self.distributions]
        self.stated = [p.name for p in self.free if not p.step_sd]  # Those that the user chose.
        self.names = [n for p in self.free for n in element_names(p.name, p.dims, dimensions)]
        with pm.Model(model=None):
            self._require_closed(self.register())

    def _of_random_walks(self, given: Mapping[str, Any]) -> dict[str, Variable]:
        """The priors of steps, which follow from that of their SD."""
        implied = {}
        for name, parameter in self.parameters.items():
            if parameter.step_sd and parameter.step_sd in given and name not in given:
                sd = given[parameter.step_sd]
                if not is_distribution(sd) and not self._fixed(parameter.step_sd, sd) > 0:
                    raise ModelError(f"{parameter.step_sd!r} is {sd}. Give an SD above zero.")
                implied[name] = pm.Normal.dist(0, sd)
        return implied

    def _require_closed(self, variables: Mapping[str, Variable]) -> None:
        """Each density may hold no randomness but that of other priors."""
        named = list(variables.values())
        for name, variable in variables.items():
            (alone,) = substitute([variable], {v: v.type() for v in named if v is not variable})
            density = pm.logp(alone, variable.type(), warn_rvs=False)
            if any(is_distribution(v) for v in ancestors([density])):
                raise ModelError(
                    f"The prior for {name!r} is built on a distribution that is not among the "
                    "priors. Add that one to them, under a name of its own."
                )

    def _fixed(self, name: str, value: Any) -> np.ndarray:
        if isinstance(value, Variable) or callable(value) or hasattr(value, "rvs"):
            raise ModelError(
                f"The prior for {name!r} is not a PyMC distribution. Write it like "
                "pymc.LogNormal.dist(0, 1), or give a number to fix the parameter."
            )
        return read_value(value, self.parameters[name], self.dimensions)

    @property
    def logit_normals(self) -> list[str]:
        kinds = {name: type(d.owner.op).__name__ for name, d in self.distributions.items()}
        return [name for name, kind in kinds.items() if kind == "LogitNormal"]

    def require_complete(self) -> None:
        if self.missing:
            raise ModelError(
                f"No prior for {listing(self.missing)}. Add a PyMC distribution to priors, such as "
                f"{{{self.missing[0]!r}: pymc.LogNormal.dist(0, 1)}}, or a number to fix it."
            )

    def in_order(self, name: str) -> dict[Variable, Variable]:
        """What to put in place of a prior's labelled arguments."""
        strata = {prior: self.parameters[key].dims for key, prior in self.distributions.items()}
        return aligned(self.distributions[name], self.parameters[name], self.dimensions, strata)

    def register(self, *, for_sampler: bool = False) -> dict[str, Variable]:
        """Add a fresh copy of each distribution to the PyMC model in context.

        PyMC gives a logit-normal no transform, which leaves a sampler on a skewed scale between
        two walls.
        """
        model, copies = pm.modelcontext(None), {}
        replaced: dict[Variable, Variable] = {}
        known = set(self.distributions.values())
        parents = {
            n: known.intersection(ancestors(d.owner.inputs)) for n, d in self.distributions.items()
        }
        for name in sorted(parents, key=lambda name: len(parents[name])):
            original, dims = self.distributions[name], self.parameters[name].dims
            changes = self.in_order(name) | {old: replaced[old] for old in parents[name]}
            copy = sized(substitute([original], changes)[0], self.parameters[name], self.dimensions)
            # PyMC resizes a CustomDist, such as LogitNormal, with the arguments that it first had.
            (copy,) = substitute([copy], changes)
            for dim in dims:
                model.add_coord(dim, list(self.dimensions.labels[dim]))
            is_bare = for_sampler and name in self.logit_normals
            own = {"default_transform": pm.distributions.transforms.logodds} if is_bare else {}
            copy = model.register_rv(copy, name, dims=dims or None, **own)
            copies[name] = replaced[original] = copy
        return {name: copies[name] for name in self.distributions}

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Draws from the priors, one flat row each."""
        with pm.Model(model=None), without_compilers():
            variables = self.register()
            try:
                draws = pm.draw(list(variables.values()), draws=count, random_seed=rng)
            except (ValueError, NotImplementedError) as error:
                for name, variable in variables.items():
                    try:
                        pm.draw(variable, random_seed=0)
                    except (ValueError, NotImplementedError):
                        raise ModelError(
                            f"The prior for {name!r} cannot be drawn from "
                            f"({str(error).splitlines()[0]}). Give a proper prior with valid "
                            "arguments; starting points come from it."
                        ) from None
                raise
        return np.concatenate([np.reshape(draw, (count, -1)) for draw in draws], axis=1)

    def unflatten(self, rows: Any) -> dict[str, Any]:
        """Split the last axis of an array or tensor into the free parameters."""
        values, start = {}, 0
        leading = (rows.type.shape if isinstance(rows, Variable) else rows.shape)[:-1]
        for parameter in self.free:
            shape = self.dimensions.shape(parameter.dims)
            stop = start + int(np.prod(shape))
            values[parameter.name] = rows[..., start:stop].reshape(leading + shape)
            start = stop
        return values

    def values(self, given: Mapping[str, Any]) -> dict[str, np.ndarray]:
        """A value for every parameter of the model, from ``given`` and the fixed ones."""
        values, remaining = dict(self.fixed), dict(given)
        for name, parameter in self.parameters.items():
            if name in remaining:
                values[name] = read_value(remaining.pop(name), parameter, self.dimensions)
            shape = self.dimensions.shape(parameter.dims)
            for i, element in enumerate(element_names(name, parameter.dims, self.dimensions)):
                if element in remaining:
                    values[name] = values.get(name, np.full(shape, np.nan)).copy()
                    single = Parameter(element, (), parameter.symbol)
                    values[name].flat[i] = read_value(
                        remaining.pop(element), single, self.dimensions
                    )
        if remaining:
            raise ModelError(unknown("parameter", next(iter(remaining)), self.parameters))
        return values
