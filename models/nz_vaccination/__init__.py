"""Vaccine strategies for Aotearoa New Zealand (Nguyen et al. 2021), rebuilt from the main text.

The study fits no data. Its parameters have fixed values, which a run may override.
"""

import warnings
from typing import Any, Literal

import numpy as np

import calib
from calib.data import nz_vaccination as tables
from calib.models.nz_vaccination.contacts import contact_matrix
from calib.models.nz_vaccination.structure import COVERAGES, build

_RECONSTRUCTED = (
    "This model is a reconstruction. Its admission rates and its latent, subclinical and hospital "
    "stays were fitted to the paper's own tables, so agreeing with those tables does not "
    "validate it."
)
_OTHER_MATRIX = (
    "The contact matrix is the 2021 edition of Prem et al., and the paper's is the 2020 one. "
    "Large epidemics typically differ from the paper's by 3 to 8%, and those near the "
    "herd-immunity threshold by a factor of up to four."
)
_DEATHS_UNDERSTATED = (
    "Deaths are understated for Māori and Pasifika unless you set `ifr`: its default is the "
    "national fatality rates, as the higher rates that the paper used were not found."
)
_DUAL = (
    "The paper's dual-vaccine row does not follow from the assignment that it describes (the "
    "variant 'dual'). It is close to the opposite one ('dual_reversed')."
)


def study(
    variant: Literal[
        "base", "immunosenescence", "maori_pasifika", "dual", "dual_reversed"
    ] = "base",
    matrix: Literal["prem2021", "prem2020"] = "prem2021",
    min_age: Literal[0, 12, 16] = 0,
    matrix_file: str = "",
) -> calib.Study:
    """New Zealand's vaccine strategies by age, with two years of open borders."""
    eligible = tables.ELIGIBLE[min_age]
    values: dict[str, Any] = {"R0": 4.5, "imports": 10, "ve_disease": 90, "ve_infection": 80}
    values |= {"cap": 0, "ifr": tables.IFR, "ihr": tables.IHR}
    values |= dict(zip(COVERAGES, eligible, strict=True))
    notes = [_RECONSTRUCTED] + [_OTHER_MATRIX] * (matrix == "prem2021")
    population: Any = tables.POPULATION
    decades = np.arange(len(tables.AGES))
    if variant == "maori_pasifika":
        population, values["ihr"] = tables.MAORI_PASIFIKA, 2 * np.array(tables.IHR)
        notes.append(_DEATHS_UNDERSTATED)
        warnings.warn(_DEATHS_UNDERSTATED, calib.CalibWarning, stacklevel=2)
    if dual := variant.startswith("dual"):
        second = decades < 5 if variant == "dual" else decades >= 5
        values |= {"second_ve_disease": 70, "second_ve_infection": 60, "second_share": 1.0 * second}
        notes.append(_DUAL)
    m = build(
        population,
        contact_matrix(matrix, matrix_file),
        eligible,
        response=np.where((variant == "immunosenescence") & (decades >= 6), 0.5, 1),
        dual=dual,
    )
    return calib.Study(m, values, notes=notes)
