"""A prior for a random walk's steps that follows those of another fit."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.distribution import Continuous
from pymc.logprob.abstract import _logprob
from pytensor.graph.basic import Variable
from pytensor.tensor.random.op import RandomVariable


class GuidedStepsRV(RandomVariable):
    """A multivariate normal, plus independent normal steps with the SD ``own_sd``.

    Its covariance is given by its axes and the variances along them, which those steps only raise.
    So the density needs no factorising. ``later`` and ``later_sd`` are the mean and the SD of the
    other fit's steps after these, for a forecast.
    """

    name = "guided_steps"
    signature = "(n),(n,n),(n),(),(m),()->(n)"
    dtype = "float64"
    _print_name = ("GuidedSteps", r"\operatorname{GuidedSteps}")

    @classmethod
    def rng_fn(cls, rng: np.random.Generator, *arguments: Any) -> np.ndarray:
        mean, axes, variances, own_sd, _, _, size = arguments
        sds = np.sqrt(variances + np.asarray(own_sd)[..., None] ** 2)
        normal = rng.standard_normal((*(size or ()), mean.shape[-1]))
        return mean + np.einsum("...ij,...j->...i", axes, sds * normal)


class GuidedSteps(Continuous):
    rv_op = GuidedStepsRV()


@_logprob.register(GuidedStepsRV)
def _log_density(op: GuidedStepsRV, values: Any, *inputs: Any, **_: Any) -> Variable:
    mean, axes, variances, own_sd = inputs[2:6]
    along, total = ((values[0] - mean)[:, None] * axes).sum(axis=0), variances + own_sd**2
    return -0.5 * (along**2 / total + pt.log(2 * np.pi * total)).sum()


def guided_steps(
    mean: Any, covariance: np.ndarray, own_sd: Any, later: np.ndarray, later_sd: float
) -> Variable:
    variances, axes = np.linalg.eigh(covariance)
    known = [np.array(x, float) for x in (axes, variances.clip(0), np.append(later, 0), later_sd)]
    return GuidedSteps.dist([mean, *known[:2], pt.as_tensor(own_sd).astype("float64"), *known[2:]])


def to_data(prior: Variable, sd_name: str) -> dict[str, Any]:
    later, later_sd = (x.data for x in prior.owner.inputs[-2:])
    return {"means": later.tolist(), "shared_sd": float(later_sd), "own_sd": sd_name}


def drawn(
    data: Mapping[str, Any],
    posterior: Callable[[str], np.ndarray],
    shape: tuple[int, ...],
    rng: np.random.Generator,
) -> np.ndarray:
    """New steps by step and draw. Beyond the other fit's, their mean is zero."""
    means = np.append(data["means"], np.zeros(shape[0]))[: shape[0], None]
    sds = np.hypot(posterior(data["own_sd"]), data["shared_sd"])
    return means + rng.standard_normal(shape) * sds
