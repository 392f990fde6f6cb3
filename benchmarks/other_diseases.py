"""Two centuries of tuberculosis against SciPy's LSODA, and stiff equations against its Radau.

    python benchmarks/other_diseases.py

Errors are relative to each output's peak, against a solve at a tolerance of 1e-12.
"""

import runpy
import sys
from collections.abc import Callable
from pathlib import Path

import numpy as np
from timing import header, seconds, use_one_core

import calib
from calib.definition import problem_of
from calib.posterior.forward_model import ForwardModel

ROOT = Path(__file__).resolve().parents[1]
sys.path[:0] = [str(ROOT / "tests/models"), str(ROOT / "tests/ode")]
POINTS = [(12.0, 1.0, 1.0), (10.0, 0.8, 1.2), (14.0, 1.3, 0.9)]
Point, Outputs = tuple[float, ...], dict[str, np.ndarray]
NAMES = ("beta", "detection", "progression")


def tuberculosis() -> bool:
    from tuberculosis_by_scipy import outputs

    right = [outputs(point, "DOP853", 1e-12) for point in POINTS]

    def error(solve: Callable[[Point], Outputs]) -> float:
        return max(
            np.abs(solve(point)[name] - values).max() / values.max()
            for point, exact in zip(POINTS, right, strict=True)
            for name, values in exact.items()
        )

    study = runpy.run_path(str(ROOT / "examples/tuberculosis.py"))["study"]
    problem = problem_of(study)
    run, control = ForwardModel(problem), problem.control(1e-5)

    def ours(point: Point) -> Outputs:
        return run(dict(zip(NAMES, map(np.array, point), strict=True)), control).outputs

    reached = error(ours)
    rtol = next(
        rtol
        for rtol in 10 ** -np.arange(3, 13, 0.5)
        if error(lambda point, rtol=rtol: outputs(point, "LSODA", rtol)) <= 2 * reached
    )
    own, peer = seconds(ours, POINTS), seconds(lambda p: outputs(p, "LSODA", rtol), POINTS)
    print(
        f"Tuberculosis, error {reached:.0e}: calib {1e3 * own:.2f} ms; LSODA at rtol {rtol:.0e} "
        f"{1e3 * peer:.0f} ms; {peer / own:.0f} times faster"
    )
    return peer / own >= 10


def stiff() -> bool:
    """SciPy has an exact Jacobian, and the loosest tolerance that reaches an error of 1e-4."""
    from stiff_problems import PROBLEMS

    passed = True
    for name, problem in PROBLEMS.items():
        right = problem.by_scipy(rtol=1e-11)

        def error(states: np.ndarray, right: np.ndarray = right) -> float:
            return float((np.abs(states - right) / np.abs(right).max(axis=0)).max())

        rtol = next(r for r in 10.0 ** -np.arange(2, 11) if error(problem.by_scipy(rtol=r)) < 1e-4)
        theta = [np.array(problem.theta)]
        value, both = (problem.by_calib(1.0 + 0 * right, grad) for grad in (False, True))
        own, with_gradient = seconds(value, theta, 1), seconds(both, theta, 1)
        peer = seconds(lambda values, p=problem, r=rtol: p.by_scipy(values, r), theta, 1)
        print(
            f"{name}, error {error(value(*theta)[0]):.0e}: calib {1e3 * own:.1f} ms, or "
            f"{1e3 * with_gradient:.1f} with the gradient; Radau at rtol {rtol:.0e} "
            f"{1e3 * peer:.0f} ms; {peer / own:.0f} times faster"
        )
        passed &= own < peer
    return passed


if __name__ == "__main__":
    use_one_core()
    print(header(), f"calib {calib.__version__}", sep="; ")
    sys.exit(not all([tuberculosis(), stiff()]))
