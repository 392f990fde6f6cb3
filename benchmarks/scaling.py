"""How the Australian `mob` model's time and memory grow with ten times the states, or the days.

    python benchmarks/scaling.py

Each size runs in a process of its own, on synthetic inputs. The states grow by cutting the
country into 20 patches. Memory is what the process gains by compiling and solving.
"""

import json
import resource
import subprocess
import sys
from dataclasses import replace
from datetime import timedelta

import numpy as np
import pandas as pd
from timing import header, seconds, use_one_core

import calib
from calib.data import australia as facts
from calib.likelihoods import LogError
from calib.models.australia.inputs import synthetic_inputs
from calib.models.australia.parameters import SYNTHETIC_TRUTH, priors
from calib.models.australia.structure import build
from calib.posterior.density import Density, DensityOptions
from calib.posterior.solver_error import TOLERANCES

MOST_GROWTH, MOST_MEGABYTES = 15, 1500
SIZES = {"as published": (2, 458), "10 times the states": (20, 458), "10 times the days": (2, 4580)}


def megabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        1e6 if sys.platform == "darwin" else 1e3
    )


def measure(patches: int, days: int) -> dict[str, float]:
    inputs = synthetic_inputs()
    rest = {f"other{i}": inputs.population["other"] / (patches - 1) for i in range(patches - 1)}
    inputs = replace(inputs, population=inputs.population[["wa"]].assign(**rest))
    m = build(inputs, mobility=True, vaccination=False, end=facts.START + timedelta(days - 1))
    data = pd.Series(100.0, m.dates[180:])
    targets = [LogError(output, data, offset=1) for output in ("notifications_ma", "deaths_ma")]
    used = {name: prior for name, prior in priors(False).items() if "dispersion" not in name}
    problem = calib.Study(m, used, targets)._problem
    before = megabytes()
    density, settings = Density(problem), DensityOptions(problem.control(TOLERANCES[0]), np.ones(0))
    (centre,) = density.unconstrain(np.array([[SYNTHETIC_TRUTH[name] for name in used]]))
    points = centre + np.random.default_rng(0).normal(0, 0.002, (3, centre.size))
    if not np.isfinite(density(centre, settings, True).logp):
        sys.exit("The solve failed.")
    return {
        "value, ms": 1e3 * seconds(lambda point: density(point, settings), points),
        "with gradient, ms": 1e3 * seconds(lambda point: density(point, settings, True), points),
        "memory gained, MB": megabytes() - before,
        "peak memory, MB": megabytes(),
    }


def main() -> int:
    use_one_core()
    commands = {name: [sys.executable, __file__, *map(str, size)] for name, size in SIZES.items()}
    table = pd.DataFrame(
        {name: json.loads(subprocess.check_output(c)) for name, c in commands.items()}
    ).T
    growth = table.iloc[1:] / table.iloc[0]
    print(f"{header()}\n{table.round(1).to_string()}\n\nGrowth\n{growth.round(1).to_string()}")
    return int(growth.max().max() > MOST_GROWTH or table["peak memory, MB"].max() > MOST_MEGABYTES)


if __name__ == "__main__":
    if len(sys.argv) == 3:
        print(json.dumps(measure(*map(int, sys.argv[1:]))))
    else:
        sys.exit(main())
