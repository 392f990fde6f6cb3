"""Runs a study with the coverage that was chosen."""

import warnings
from collections.abc import Mapping

import numpy as np
import pandas as pd

from calib.allocation.caveats import Caveats
from calib.allocation.draws import described
from calib.allocation.outcomes import Outcome
from calib.allocation.strategies import CoveragePlan, Planner
from calib.errors import CalibWarning, ModelError, SolverError, listing
from calib.study import Study


def consequences(
    study: Study,
    planner: Planner,
    plan: CoveragePlan,
    wanted: Mapping[str, Outcome],
    caveats: Caveats,
) -> pd.DataFrame:
    """Reff and the outcomes by draw. A failed solve is an error: dropping it would bias them."""
    setting, rows = planner.reading.setting(plan.coverage), []
    days = {study.model.dates.name: len(study.model.dates)}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", CalibWarning)
        for values in planner.draws:
            try:
                outputs = study.simulate({**values, **setting})
            except SolverError as error:
                raise SolverError(
                    f"{error} The values were {described({**values, **setting})}."
                ) from None
            tables = {name: outputs.variables[o.output] for name, o in wanted.items()}
            dated = {n: t.set_dims({**days, **t.sizes}).values for n, t in tables.items()}
            rows.append({name: wanted[name].checked(table) for name, table in dated.items()})
    caveats.warnings += list(dict.fromkeys(str(warning.message) for warning in caught))[:3]
    table = pd.DataFrame(rows, range(len(rows)))
    table.insert(0, "reff", planner.reading.objective("reff", plan.coverage, planner.draws)[0])
    if undefined := [name for name in table if not np.isfinite(table[name]).all()]:
        raise ModelError(
            f"{listing(undefined)} is not always a finite number. Look for a division by zero in "
            "that output, or ask for other outcomes."
        )
    return table
