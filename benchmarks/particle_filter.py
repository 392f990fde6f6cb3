"""calib's particle filter against pypomp's and one in vectorised NumPy, on one core.

    python benchmarks/particle_filter.py PYPOMP_PYTHON

It needs CALIB_DATA. Times are of `study.log_likelihood`, with all its checks. Memory is what
NumPy allocates for a filter, with the usual steps and with ten times as many.
"""

import json
import os
import subprocess
import sys
import tracemalloc
import warnings
from pathlib import Path

from timing import header, seconds, use_one_core

import calib

ROOT = Path(__file__).resolve().parents[1]
sys.path.insert(0, str(ROOT / "tests/stochastic"))
SIZES = {"consett": (10_000, 294), "london": (2_000, 5110)}  # Particles and steps.
TARGETS = {"pypomp": 3, "numpy": 5}


def memory(study: calib.Study, steps_per_day: int) -> float:
    study.model.stochastic(steps_per_day)
    study.log_likelihood(particles=256, seed=0)
    tracemalloc.start()
    study.log_likelihood(particles=100_000, seed=0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def main(pypomp_python: str) -> bool:
    import published

    folder, passed = Path(os.environ["CALIB_DATA"], "stochastic"), True
    for name, (particles, steps) in SIZES.items():
        study = getattr(published, name)(folder)

        def estimate(seed: int, study: calib.Study = study, particles: int = particles) -> float:
            return sum(study.log_likelihood(particles=particles, seed=seed).values())

        own = seconds(estimate, range(2), 4)
        each = 1e9 * own / particles / steps
        print(f"{name}: calib {own:.3f} s, {each:.0f} ns a particle and step; {estimate(2):.1f}")
        for peer, python in (("pypomp", pypomp_python), ("numpy", sys.executable)):
            command = [
                python,
                ROOT / "benchmarks/peers/filters.py",
                peer,
                name,
                str(particles),
                folder,
            ]
            other, found = json.loads(subprocess.check_output(command).splitlines()[-1])
            print(f"  {peer} {other:.3f} s; {found:.1f}; calib is {other / own:.1f} times faster")
            passed &= other / own >= TARGETS[peer]
    usual, finer = (memory(published.consett(folder), count) for count in (1, 10))
    print(f"100,000 particles take {usual:.1f} MB, and {finer:.1f} MB with ten times the steps")
    return passed and finer < 1.1 * usual


if __name__ == "__main__":
    use_one_core()
    warnings.simplefilter("ignore", calib.CalibWarning)
    print(header())
    sys.exit(not main(sys.argv[1]))
