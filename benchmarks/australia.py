"""The Australian `mob` log-likelihood: calib against summerepi2 and a hand-written JAX scan.

    python benchmarks/australia.py SUMMER_PYTHON JAX_PYTHON

Each peer runs in its own environment, on the same core and the same inputs; `make benchmark`
builds both. The inputs are the real ones if they are at hand, and synthetic otherwise. Peers and
calib take turns, since a shared machine's speed drifts, and each one's median round counts.
"""

import json
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from timing import header, seconds, use_one_core

import calib
from calib.data import australia as facts
from calib.models.australia.inputs import read_inputs, synthetic_inputs
from calib.models.australia.parameters import SYNTHETIC_TRUTH
from calib.posterior.density import Density, DensityOptions
from calib.posterior.solver_error import TOLERANCES

ROUNDS = 3
TERMS = ("cases", "deaths", "seroprevalence")
# Typical of the posterior, with the real inputs.
TYPICAL = SYNTHETIC_TRUTH | {"contact_rate": 0.0655, "notifications_ma_dispersion": 16}


def write_problem(path: Path, study: calib.Study, real: bool, values: np.ndarray) -> None:
    inputs = read_inputs() if real else synthetic_inputs()
    cases, deaths, surveys, _ = study._problem.terms

    def times(dates: pd.DatetimeIndex) -> np.ndarray:
        return np.asarray((dates - pd.Timestamp(facts.DAY_ZERO)).days, dtype=float)

    concentration = surveys.known["concentration"]
    np.savez(
        path,
        population=inputs.population[["wa", "other"]].to_numpy(float),
        mobility_t=times(inputs.mobility.index),
        mobility_work=inputs.mobility["work"],
        mobility_other=inputs.mobility["other_locations"],
        testing_t=times(inputs.testing_ratio.index),
        testing_ratio=inputs.testing_ratio,
        ifr=facts.IFR,
        cases_t=times(cases.dates),
        cases=cases.observed,
        deaths_t=times(deaths.dates),
        deaths=deaths.observed,
        sero_t=times(surveys.dates),
        sero_a=surveys.observed * concentration,
        sero_b=(1 - surveys.observed) * concentration,
        parameter_names=study._problem.priors.names,
        parameter_values=values,
        **inputs.contacts,
    )


def run_peer(python: str, name: str, problem: Path) -> dict[str, Any]:
    script, result = (
        Path(__file__).parent / f"peers/australia_{name}.py",
        problem.with_suffix(".json"),
    )
    subprocess.run([python, script, problem, result], check=True)
    return json.loads(result.read_text())


def main(summer_python: str, jax_python: str) -> int:
    use_one_core()
    real = calib.data.at_hand("australia")
    study = calib.load("australia", inputs="real" if real else "synthetic")
    problem = study._problem
    centre = np.array([(TYPICAL if real else SYNTHETIC_TRUTH)[n] for n in problem.priors.names])
    values = centre * np.random.default_rng(0).normal(1, 0.002, (4, centre.size))
    density = Density(problem)
    points = density.unconstrain(values)
    settings = DensityOptions(problem.control(TOLERANCES[0]), np.ones(1))  # As a fit chooses.

    rounds: list[dict[str, float]] = []
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "problem.npz")
        write_problem(path, study, real, values)
        for _ in range(ROUNDS):
            summer, jax = run_peer(summer_python, "summer", path), run_peer(jax_python, "jax", path)
            rounds.append(
                {
                    "calib": seconds(lambda point: density(point, settings), points),
                    "calib, with gradient": seconds(
                        lambda point: density(point, settings, True), points
                    ),
                    "summerepi2": summer["seconds"],
                    "JAX scan": jax["seconds"],
                    "JAX scan, with gradient": jax["gradient_seconds"],
                }
            )

    def terms(control: Any) -> np.ndarray:
        return np.array(
            [[p.mean() for p in density.terms(x, control).pointwise[:3]] for x in points]
        )

    exact = terms(problem.control(1e-10))
    errors = {"calib": np.abs(terms(settings.control) - exact).max()}
    for name, peer in (("summerepi2", summer), ("JAX scan", jax)):
        errors[name] = np.abs(
            [[point[term] for term in TERMS] for point in peer["terms"]] - exact
        ).max()
    time = {name: statistics.median(r[name] for r in rounds) for name in rounds[0]}
    print(
        f"{header()}; {'real' if real else 'SYNTHETIC'} inputs\n"
        f"Peers: {summer['versions']}, {jax['versions']}"
    )
    for name, taken in time.items():
        error = f", largest error in a term {errors[name]:.1e}" if name in errors else ""
        spread = " to ".join(f"{1e3 * pick(r[name] for r in rounds):.1f}" for pick in (min, max))
        print(f"{name}: {taken * 1e3:.1f} ms (rounds {spread}){error}")
    met = max(errors.values()) < 0.01
    for peer_name, ours, wanted in (
        ("summerepi2", "calib", 20),
        ("JAX scan", "calib", 2),
        ("JAX scan, with gradient", "calib, with gradient", 4),
    ):
        ratio = time[peer_name] / time[ours]
        met &= ratio >= wanted
        print(f"Against {peer_name}: {ratio:.1f} times faster (the aim is {wanted})")
    return int(not met)


if __name__ == "__main__":
    if len(sys.argv) != 3:
        sys.exit(__doc__)
    sys.exit(main(*sys.argv[1:]))
