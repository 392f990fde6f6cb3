"""calib: a Bayesian calibration workbench for epidemic models.

The names in ``__all__`` here, in ``calib.likelihoods`` and in ``calib.data`` are the public API.
"""

from importlib import import_module as _import_module
from pathlib import Path as _Path
from typing import TYPE_CHECKING, Any

from calib.errors import CalibError, CalibWarning, DataError, ModelError, SolverError

__version__ = "0.1.0"

# In a checkout, likelihoods/, models/ and data/ lie beside this package; in a wheel, inside it.
_here = _Path(__file__).parent
if not (_here / "likelihoods").is_dir():
    __path__.append(str(_here.parent))

if TYPE_CHECKING:
    from calib.allocation import Allocation, allocate
    from calib.comparison import Comparison, compare
    from calib.engine.differential_equation import DifferentialEquation
    from calib.engine.solver import Solver
    from calib.fit import Fit, open_run
    from calib.inference.samplers import NUTS, DEMetropolisZ
    from calib.loading import load
    from calib.model.delays import GammaDelay, LogNormalDelay
    from calib.model.model import Model
    from calib.model.quantity import Quantity
    from calib.study import Study

__all__ = [
    "NUTS",
    "Allocation",
    "CalibError",
    "CalibWarning",
    "Comparison",
    "DEMetropolisZ",
    "DataError",
    "DifferentialEquation",
    "Fit",
    "GammaDelay",
    "LogNormalDelay",
    "Model",
    "ModelError",
    "Quantity",
    "Solver",
    "SolverError",
    "Study",
    "allocate",
    "compare",
    "load",
    "open_run",
]

# Imported on first use, so that `calib --help` does not wait for PyMC.
_HOMES = {
    "Allocation": "allocation",
    "Comparison": "comparison",
    "DEMetropolisZ": "inference.samplers",
    "DifferentialEquation": "engine.differential_equation",
    "Fit": "fit",
    "GammaDelay": "model.delays",
    "LogNormalDelay": "model.delays",
    "Model": "model.model",
    "NUTS": "inference.samplers",
    "Quantity": "model.quantity",
    "Solver": "engine.solver",
    "Study": "study",
    "allocate": "allocation",
    "compare": "comparison",
    "load": "loading",
    "open_run": "fit",
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        if name in ("data", "likelihoods", "models"):
            return _import_module(f"calib.{name}")
        if name in _HOMES:
            return getattr(_import_module(f"calib.{_HOMES[name]}"), name)
        raise AttributeError(f"module 'calib' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "data", "likelihoods", "models"]
