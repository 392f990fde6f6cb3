"""Refuses parameter values for which the equations would still run, and mean nothing."""

import warnings
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.compile.ops import wrap_py
from pytensor.gradient import disconnected_grad

import calib


def within_limits(*quantities: calib.Quantity) -> Any:
    """A factor of 1, which checks the arguments of `_check` whenever it is computed."""
    return disconnected_grad(_check(*(quantity.values for quantity in quantities)))


@wrap_py(itypes=[pt.dscalar] * 3 + [pt.dvector] * 6, otypes=[pt.dscalar])
def _check(*values: np.ndarray) -> np.ndarray:
    R0, imports, cap, ifr, ihr, coverage, second_share, ve_disease, ve_infection = values
    for name, value, most in (
        ("R0", R0, np.inf),
        ("imports", imports, np.inf),
        ("cap, a percentage,", cap, 100),
        ("ifr, a percentage,", ifr, 100),
        ("ihr, a percentage,", ihr, 100),
        ("a coverage (v0 to v70), a fraction,", coverage, 1),
        ("second_share, a fraction,", second_share, 1),
        ("ve_disease, a percentage,", ve_disease, 100),
        ("ve_infection, a percentage,", ve_infection, 100),
    ):
        for number in value.ravel().tolist():
            if not -1e-9 <= number <= most + 1e-9:
                need = "0 or more" if most == np.inf else f"from 0 to {most}"
                raise calib.ModelError(
                    f"The value of {name} is {number:g}. Keep it, and any prior for it, {need}."
                )
    for disease, infection in zip(ve_disease.tolist(), ve_infection.tolist(), strict=True):
        if infection > disease:
            raise calib.ModelError(
                f"A vaccine has ve_infection={infection:g} and ve_disease={disease:g}, but an "
                "infection prevented is disease prevented too. Keep ve_infection, and any prior "
                "for it, at or below ve_disease."
            )
        if 0 < disease <= 1 or 0 < infection <= 1:
            warnings.warn(
                "A vaccine's effectiveness is 1% or less. It is in percent: write 90, not 0.9.",
                calib.CalibWarning,
                stacklevel=1,
            )
    return np.array(1.0)
