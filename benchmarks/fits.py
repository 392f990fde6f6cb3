"""Whole fits on two cores, from the command to the report, beside an earlier release.

    python benchmarks/fits.py RELEASE [australia] [samplers] [small] [parameters] [pymc]

RELEASE is a folder with that release's source. CALIB_DATA must name the folder of real data.
All the parts together take an hour or more, most of it in the release's fits of Australia.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

import pandas as pd
import psutil

HERE = Path(__file__).parent.resolve()
SEEDS = (1, 2, 3)
# So that a slow machine can time the release for fewer seeds.
RELEASE_SEEDS = SEEDS[: int(os.environ.get("RELEASE_SEEDS", len(SEEDS)))]
LEAST_GAIN, LEAST_SMALL_GAIN, MOST_MEGABYTES = 6, 3, 1000
ENGLAND = (
    "--value newCasesBySpecimenDate --since 2020-09-01 --until 2021-02-28 --population 56500000"
)
PYMC = """
import time, numpy as np, calib
from calib.posterior.density import Density, DensityOptions
from timing import seconds
study, began = calib.load("australia"), time.perf_counter()
function = study.to_pymc().logp_dlogp_function(ravel_inputs=True)
function.set_extra_values({})
density = Density(study._problem)
middle = np.median(density.unconstrain(study._problem.priors.draw(99, np.random.default_rng(0))), 0)
points = middle + np.random.default_rng(0).normal(0, 0.01, (3, middle.size))
function(points[0])
compiling = time.perf_counter() - began
options = DensityOptions(study._problem.control(), np.ones(density.n_bounds))
ratio = seconds(function, points) / seconds(lambda x: density(x, options, True), points)
print(f"to_pymc: compiled in {compiling:.0f} s; a gradient takes {ratio:.2f} times a fit's own")
raise SystemExit(compiling > 30 or ratio > 1.5)
"""


def run(arguments: list[str], folder: Path, **environment: Any) -> dict[str, float]:
    """The time, the processor time, and the most memory that any one process held."""
    began, used, memory = time.perf_counter(), {}, 0
    process = psutil.Popen(
        [sys.executable, "-m", "calib", *arguments],
        cwd=folder,
        env=os.environ | {key: str(value) for key, value in environment.items()},
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
    )
    while process.poll() is None:
        with suppress(psutil.Error):
            for one in (process, *process.children(recursive=True)):
                used[one.pid] = sum(one.cpu_times()[:2])
                memory = max(memory, one.memory_info().rss)
        time.sleep(0.2)
    if process.returncode not in (0, 3):
        sys.exit(f"calib {' '.join(arguments)} failed.")
    return {"s": time.perf_counter() - began, "CPU s": sum(used.values()), "MB": memory / 1e6}


def fit(label: str, arguments: str, folder: Path, **environment: Any) -> dict[str, Any]:
    out = folder / label.replace(" ", "-")
    command = ["fit", *arguments.split(), "--out", str(out), "--overwrite"]
    row: dict[str, Any] = run(command, folder, **environment)
    record, summary = json.loads((out / "run.json").read_text()), pd.read_csv(out / "summary.csv")
    ess = summary[["ess_bulk", "ess_tail"]].min().min()
    row |= {"solves": record["solver"]["solves"], "ESS": ess}
    row |= {"ESS a core-hour": 3600 * ess / row["CPU s"]}
    figures = ", ".join(f"{key} {value:,.{int(value < 100)}f}" for key, value in row.items())
    verdict = "converged" if record["converged"] else "NOT converged"
    print(f"{label}: {record['sampler']['name']}, {verdict}; {figures}", flush=True)
    return row | {"converged": record["converged"]}


def australia(release: Path, folder: Path) -> bool:
    """Each fit begins with no compiled model."""
    rows = {
        name: [
            fit(
                f"australia {name} seed {seed}",
                f"australia --seed {seed}",
                folder,
                CALIB_CACHE=folder / f"cache-{name}-{seed}",
                PYTHONPATH=source,
            )
            for seed in seeds
        ]
        for name, source, seeds in (("now", HERE.parent, SEEDS), ("then", release, RELEASE_SEEDS))
    }
    gain = min(row["s"] for row in rows["then"]) / max(row["s"] for row in rows["now"])
    print(f"The slowest fit is {gain:.1f} times faster than the release's fastest.")
    is_sound = all(row["converged"] and row["MB"] < MOST_MEGABYTES for row in rows["now"])
    return is_sound and gain >= LEAST_GAIN


def samplers(release: Path, folder: Path) -> bool:
    """DEMetropolisZ would take far longer to converge, so it is stopped."""
    fit(
        "australia demetropolisz",
        "australia --seed 1 --sampler demetropolisz --max-minutes 5",
        folder,
    )
    return True


def small(release: Path, folder: Path) -> bool:
    """Each is timed on its second run, with its code compiled."""
    data = Path(os.environ["CALIB_DATA"]) / "surveillance/ukhsa_england_cases.csv"
    run(["init", "england", "--data", str(data), *ENGLAND.split()], folder)
    file = folder / "england/study.toml"  # The release has no reverting transmission.
    text = file.read_text().replace('"reverting"', '"smooth"')
    file.write_text(text.replace("transmission_persistence", "# transmission_persistence"))
    gains = []
    for study in ("beijing", "england"):
        times = []
        for name, source in (("now", HERE.parent), ("then", release)):
            run(["fit", study, "--draws", "5", "--chains", "1"], folder, PYTHONPATH=source)
            times.append(
                fit(f"{study} {name}", f"{study} --seed 1", folder, PYTHONPATH=source)["s"]
            )
        gains.append(times[1] / times[0])
        print(f"{study} is {gains[-1]:.1f} times faster.")
    return min(gains) >= LEAST_SMALL_GAIN


def parameters(release: Path, folder: Path) -> bool:
    rows = [
        fit(
            f"{count} parameters {sampler}",
            f"{HERE / 'age_bands.py'} --option parameters={count} --sampler {sampler} --seed 1",
            folder,
        )
        for count in (5, 17, 50)
        for sampler in ("emulated-nuts", "nuts")
    ]
    return all(row["converged"] and row["MB"] < MOST_MEGABYTES for row in rows)


def pymc(release: Path, folder: Path) -> bool:
    caches = {"CALIB_CACHE": str(folder / "cache"), "PYTENSOR_FLAGS": f"base_compiledir={folder}"}
    return not subprocess.run(
        [sys.executable, "-c", PYMC], cwd=HERE, env=os.environ | caches
    ).returncode


def main() -> None:
    parts = {part.__name__: part for part in (australia, samplers, small, parameters, pymc)}
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:2])
    with tempfile.TemporaryDirectory() as scratch:
        folder, release = Path(os.environ.get("KEEP_IN", scratch)), Path(sys.argv[1]).resolve()
        missed = [name for name in sys.argv[2:] or parts if not parts[name](release, folder)]
    if missed:
        sys.exit(f"Missed the target: {', '.join(missed)}")


if __name__ == "__main__":
    main()
