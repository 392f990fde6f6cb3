"""Every difference between the two supported stacks that calib's own code has to know of.

Python 3.11 has PyMC 5, PyTensor 2 and ArviZ 0.23; later Pythons have PyMC 6, PyTensor 3 and
ArviZ 1.
"""

from collections.abc import Mapping
from importlib.metadata import version
from typing import Any

import numpy as np
import xarray as xr

_CLASSIC_ARVIZ = version("arviz").startswith("0.")


def inference_data(groups: Mapping[str, xr.Dataset]) -> Any:
    """The container that the installed ArviZ works with."""
    if not _CLASSIC_ARVIZ:
        return xr.DataTree.from_dict(dict(groups))
    import arviz

    return arviz.InferenceData(**groups)


def convergence(draws: np.ndarray) -> tuple[float, float, float]:
    """Bulk ESS, tail ESS and rank-normalised R-hat, for draws by chain and draw."""
    if _CLASSIC_ARVIZ:
        import arviz as stats
    else:
        from arviz_stats.base import array_stats as stats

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
