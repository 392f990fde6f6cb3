"""A method that calib has never heard of works, given only its row in the table."""

import os
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest

from calib.compiler.jit import aligned_zeros
from calib.compiler.routine import compiled
from calib.ode.options import Control
from calib.ode.stepper import RATES, VJP, Method, call_kernel, inside
from calib.ode.steppers import METHODS


class Midpoint(NamedTuple):
    """The explicit midpoint rule, checked against Euler's."""

    order: int
    scratch: np.ndarray

    @staticmethod
    @compiled
    def step(own, workspace, y, new, t, h, how, floor):
        first, middle, second = own.scratch[0], own.scratch[1], own.scratch[2]
        kernels, context, squares = workspace.kernels, workspace.context, 0.0
        context[0] = inside(t, h, 0.0)
        call_kernel(kernels, RATES, y, context, y, first, y)
        for i in range(y.size):
            middle[i] = y[i] + h / 2 * first[i]
        context[0] = inside(t, h, 0.5)
        call_kernel(kernels, RATES, middle, context, y, second, y)
        for i in range(y.size):
            new[i] = y[i] + h * second[i]
            squares += (h * (second[i] - first[i]) / (abs(y[i]) + floor)) ** 2
        return np.sqrt(squares)

    @staticmethod
    @compiled
    def step_back(own, workspace, y, t, h, adjoint, sums):
        slope, middle, pulled = own.scratch[0], own.scratch[1], own.scratch[2]
        kernels, context = workspace.kernels, workspace.context
        context[0] = inside(t, h, 0.0)
        call_kernel(kernels, RATES, y, context, y, slope, y)
        for i in range(y.size):
            middle[i], slope[i] = y[i] + h / 2 * slope[i], h * adjoint[i]
        for state, fraction in ((middle, 0.5), (y, 0.0)):
            context[0] = inside(t, h, fraction)
            call_kernel(kernels, VJP + RATES, state, context, slope, pulled, sums)
            for i in range(workspace.n_states):
                adjoint[i] += pulled[i]
                slope[i] = h / 2 * pulled[i]


def check_the_midpoint_rule():
    from test_solver import forced_logistic

    METHODS[2] = Method("Midpoint", lambda width: Midpoint(2, aligned_zeros(3, width)))
    function = forced_logistic()
    exact = 1 / (1 + 9 * np.exp(-3 * np.sin(2)))
    truth = np.array([exact, exact * (1 - exact) * np.sin(2)])
    errors = np.array([abs(function(3, Control(0, 2 / n, 1e6, 2)) - truth) for n in (256, 512)])
    np.testing.assert_allclose(np.log2(errors[0] / errors[1]), 2, atol=0.3)
    # The estimate is of Euler's error, so the midpoint rule's own adds up to about the tolerance.
    np.testing.assert_allclose(function(3, Control(1e-6, 1, 1e6, 2)), truth, rtol=1e-4)


@pytest.mark.thorough
def test_a_new_stepper_has_its_own_order_in_value_and_gradient(tmp_path):
    """In a process with a cache of its own, so that no other finds this module's class there."""
    here = Path(__file__).parent
    paths = os.pathsep.join(map(str, [here, here.parent, here.parents[1]]))
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path), "PYTHONPATH": paths}
    script = "import test_stepper_protocol as t; t.check_the_midpoint_rule()"
    done = subprocess.run(
        [sys.executable, "-c", script], env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
