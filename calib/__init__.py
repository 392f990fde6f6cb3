"""calib: a Bayesian calibration workbench for epidemic models.

The names in ``__all__`` here and in ``likelihoods``, ``blocks`` and ``data`` are the public API.
"""

from importlib import import_module as _import_module
from pathlib import Path as _Path
from typing import TYPE_CHECKING, Any

from calib.after_import import import_after as _import_after
from calib.cache import spare_a_read_only_home as _spare_a_read_only_home
from calib.errors import CalibError, CalibWarning, DataError, Interrupted, ModelError, SolverError

__version__ = "0.2.0"

_spare_a_read_only_home()

# In a checkout, likelihoods/, models/ and data/ lie beside this package; in a wheel, inside it.
_here = _Path(__file__).parent
if not (_here / "likelihoods").is_dir():
    __path__.append(str(_here.parent))

# Priors may be written before anything else of calib is used.
_import_after("pymc", "calib.labelled")

if TYPE_CHECKING:
    from calib.allocation import Allocation, allocate
    from calib.analysis.scenarios import Change
    from calib.backtest import Backtest
    from calib.check import Check
    from calib.comparison import Comparison, compare
    from calib.engine.differential_equation import DifferentialEquation
    from calib.engine.solver import Solver
    from calib.fit import Fit, open_run
    from calib.forecast import Forecast
    from calib.inference.approximate import ABC, ABCSMC
    from calib.inference.samplers import NUTS, DEMetropolisZ
    from calib.io.arrays import read_matrix, read_population
    from calib.io.observations import Observations
    from calib.io.series import read_series
    from calib.loading import load
    from calib.model.delays import GammaDelay, LogNormalDelay
    from calib.model.model import Model
    from calib.model.quantity import Quantity
    from calib.models.starter import starter
    from calib.study import Study
    from calib.validation import Validation

__all__ = [
    "ABC",
    "ABCSMC",
    "NUTS",
    "Allocation",
    "Backtest",
    "CalibError",
    "CalibWarning",
    "Change",
    "Check",
    "Comparison",
    "DEMetropolisZ",
    "DataError",
    "DifferentialEquation",
    "Fit",
    "Forecast",
    "GammaDelay",
    "Interrupted",
    "LogNormalDelay",
    "Model",
    "ModelError",
    "Observations",
    "Quantity",
    "Solver",
    "SolverError",
    "Study",
    "Validation",
    "allocate",
    "compare",
    "load",
    "open_run",
    "read_matrix",
    "read_population",
    "read_series",
    "starter",
]

# Imported on first use, so that `calib --help` does not wait for PyMC.
_HOMES = {
    "ABC": "inference.approximate",
    "ABCSMC": "inference.approximate",
    "Backtest": "backtest",
    "Change": "analysis.scenarios",
    "Check": "check",
    "Forecast": "forecast",
    "Allocation": "allocation",
    "Comparison": "comparison",
    "DEMetropolisZ": "inference.samplers",
    "DifferentialEquation": "engine.differential_equation",
    "Fit": "fit",
    "GammaDelay": "model.delays",
    "LogNormalDelay": "model.delays",
    "Model": "model.model",
    "NUTS": "inference.samplers",
    "Observations": "io.observations",
    "Quantity": "model.quantity",
    "Solver": "engine.solver",
    "Study": "study",
    "Validation": "validation",
    "allocate": "allocation",
    "compare": "comparison",
    "load": "loading",
    "open_run": "fit",
    "read_matrix": "io.arrays",
    "read_population": "io.arrays",
    "read_series": "io.series",
    "starter": "models.starter",
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        if name in ("blocks", "data", "likelihoods", "models"):
            return _import_module(f"calib.{name}")
        if name in _HOMES:
            return getattr(_import_module(f"calib.{_HOMES[name]}"), name)
        raise AttributeError(f"module 'calib' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "blocks", "data", "likelihoods", "models"]
