"""calib: a Bayesian calibration workbench for epidemic models.

The names in ``__all__`` here and in ``likelihoods``, ``blocks`` and ``data`` are the public API.
"""

from importlib import import_module as _import_module
from pathlib import Path as _Path
from typing import TYPE_CHECKING, Any

from calib.errors import CalibError, CalibWarning, DataError, Interrupted, ModelError, SolverError
from calib.support.after_import import import_after as _import_after
from calib.support.cache import spare_a_read_only_home as _spare_a_read_only_home
from calib.version import __version__ as __version__

_spare_a_read_only_home()

# In a checkout, likelihoods/, models/ and data/ lie beside this package; in a wheel, inside it.
_here = _Path(__file__).parent
if not (_here / "likelihoods").is_dir():
    __path__.append(str(_here.parent))

# Priors may be written before anything else of calib is used.
_import_after("pymc", "calib.support.labels")

if TYPE_CHECKING:
    from calib.allocation.allocation import Allocation, allocate
    from calib.fit import Fit, open_run
    from calib.forecasting.forecast import Forecast
    from calib.forecasting.quantiles import QuantileForecast, open_forecast
    from calib.forecasting.scenarios import Change
    from calib.inference.abc.settings import ABC, ABCSMC
    from calib.inference.emulator.settings import EmulatedNUTS
    from calib.inference.mcmc.step_methods import NUTS, DEMetropolisZ, PyMCNUTS
    from calib.inference.pmmh.settings import PMMH
    from calib.io.arrays import read_matrix, read_population
    from calib.io.observations import Observations
    from calib.io.series import read_series
    from calib.loading import load
    from calib.model.language.delays import GammaDelay, LogNormalDelay
    from calib.model.language.quantity import Quantity
    from calib.model.model import Model
    from calib.models.starter import starter
    from calib.ode.differential_equation import DifferentialEquation
    from calib.ode.options import Solver
    from calib.study import Study
    from calib.workflow.backtest.backtest import Backtest
    from calib.workflow.check.check import Check
    from calib.workflow.compare.comparison import Comparison, compare
    from calib.workflow.compare.estimates import EstimateComparison
    from calib.workflow.ensemble import ensemble
    from calib.workflow.estimate.estimate import Estimate
    from calib.workflow.learning.marginals import priors_from
    from calib.workflow.locations.fits import LocationFits, open_locations
    from calib.workflow.sbc.validation import Validation

__all__ = [
    "ABC",
    "ABCSMC",
    "NUTS",
    "PMMH",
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
    "EmulatedNUTS",
    "Estimate",
    "EstimateComparison",
    "Fit",
    "Forecast",
    "GammaDelay",
    "Interrupted",
    "LocationFits",
    "LogNormalDelay",
    "Model",
    "ModelError",
    "Observations",
    "PyMCNUTS",
    "QuantileForecast",
    "Quantity",
    "Solver",
    "SolverError",
    "Study",
    "Validation",
    "allocate",
    "compare",
    "ensemble",
    "load",
    "open_forecast",
    "open_locations",
    "open_run",
    "priors_from",
    "read_matrix",
    "read_population",
    "read_series",
    "starter",
]

# Imported on first use, so that `calib --help` does not wait for PyMC.
_HOMES = {
    "ABC": "inference.abc.settings",
    "ABCSMC": "inference.abc.settings",
    "Backtest": "workflow.backtest.backtest",
    "Change": "forecasting.scenarios",
    "Check": "workflow.check.check",
    "Forecast": "forecasting.forecast",
    "Allocation": "allocation.allocation",
    "Comparison": "workflow.compare.comparison",
    "DEMetropolisZ": "inference.mcmc.step_methods",
    "DifferentialEquation": "ode.differential_equation",
    "PMMH": "inference.pmmh.settings",
    "EmulatedNUTS": "inference.emulator.settings",
    "Estimate": "workflow.estimate.estimate",
    "EstimateComparison": "workflow.compare.estimates",
    "Fit": "fit",
    "GammaDelay": "model.language.delays",
    "LocationFits": "workflow.locations.fits",
    "LogNormalDelay": "model.language.delays",
    "Model": "model.model",
    "NUTS": "inference.mcmc.step_methods",
    "Observations": "io.observations",
    "PyMCNUTS": "inference.mcmc.step_methods",
    "QuantileForecast": "forecasting.quantiles",
    "Quantity": "model.language.quantity",
    "Solver": "ode.options",
    "Study": "study",
    "Validation": "workflow.sbc.validation",
    "allocate": "allocation.allocation",
    "compare": "workflow.compare.comparison",
    "ensemble": "workflow.ensemble",
    "load": "loading",
    "open_forecast": "forecasting.quantiles",
    "open_locations": "workflow.locations.fits",
    "open_run": "fit",
    "priors_from": "workflow.learning.marginals",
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
