"""Every difference between the two supported stacks that calib's own code has to know of.

Python 3.11 has PyMC 5, PyTensor 2 and ArviZ 0.23; later Pythons have PyMC 6, PyTensor 3 and
ArviZ 1.
"""

from collections.abc import Mapping, Sequence
from importlib import import_module
from importlib.metadata import version
from typing import Any

import numpy as np
import xarray as xr

CLASSIC_ARVIZ = version("arviz").startswith("0.")


def stack() -> str:
    """The versions on which the machine code and the draws depend."""
    return ", ".join(f"{name} {version(name)}" for name in ("pymc", "pytensor", "numba", "numpy"))


def inference_data(groups: Mapping[str, xr.Dataset]) -> Any:
    """The container that the installed ArviZ works with."""
    if not CLASSIC_ARVIZ:
        return xr.DataTree.from_dict(dict(groups))
    import arviz

    return arviz.InferenceData(**groups)


def _statistics() -> Any:
    """ArviZ's functions of plain arrays."""
    if CLASSIC_ARVIZ:
        return import_module("arviz")
    return import_module("arviz_stats.base").array_stats


def effective_size(draws: np.ndarray) -> float:
    return float(_statistics().ess(draws, method="mean"))


def pareto_smooth(log_ratios: np.ndarray, efficiency: float) -> tuple[np.ndarray, np.ndarray]:
    """Normalised log weights and Pareto k, for each row of log importance ratios."""
    with np.errstate(all="ignore"):
        return _statistics().psislw(log_ratios if CLASSIC_ARVIZ else -log_ratios, efficiency)


def power_sensitivity(draws: np.ndarray, log_density: np.ndarray) -> np.ndarray:
    """For each column of ``draws``, how far it moves as a density is raised to a power near 1."""
    stats = _statistics()
    with np.errstate(all="ignore"):
        if CLASSIC_ARVIZ:
            data = stats.from_dict(
                {"x": draws[None]}, log_likelihood={"x": log_density[None, :, None]}
            )
            return stats.psens(data, component="likelihood")["x"].values
        powers = (1 / 1.01, 1.01)
        weights = [np.exp(pareto_smooth((p - 1) * log_density, 1.0)[0])[None] for p in powers]
        return np.array([stats.power_scale_sense(x[None], *weights, *powers) for x in draws.T])


def energy_fraction(energies: np.ndarray) -> np.ndarray:
    """Each chain's Bayesian fraction of missing information."""
    return _statistics().bfmi(energies)


def convergence(draws: np.ndarray) -> tuple[float, float, float]:
    """Bulk ESS, tail ESS and rank-normalised R-hat, for draws by chain and draw."""
    stats = _statistics()
    with np.errstate(all="ignore"):
        return (
            float(stats.ess(draws, method="bulk")),
            float(stats.ess(draws, method="tail", prob=(0.05, 0.95))),
            float(stats.rhat(draws)),
        )


def without_compilers() -> Any:
    """A context in which PyTensor runs small one-off graphs in Python, and calls no compiler."""
    import pytensor

    return pytensor.config.change_flags(cxx="", mode="FAST_COMPILE")


def numpy_index(op: Any, inputs: Sequence[Any]) -> tuple[Any, ...]:
    """The index of one of PyTensor's indexing operations, given the values of its index inputs.

    In PyTensor 3 its template holds their positions. In PyTensor 2 it holds their types, and
    advanced indexing has no template.
    """
    in_order = iter(inputs)

    def fill(entry: Any) -> Any:
        if isinstance(entry, slice):
            return slice(fill(entry.start), fill(entry.stop), fill(entry.step))
        if entry is None:
            return None
        return inputs[entry] if isinstance(entry, int) else next(in_order)

    return tuple(map(fill, op.idx_list)) if hasattr(op, "idx_list") else tuple(inputs)
