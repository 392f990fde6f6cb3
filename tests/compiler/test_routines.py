"""Hand-written machine code, and the rough functions that an emulator uses."""

import importlib
import sys

import numpy as np
import pytensor.tensor as pt
import pytest
from scipy import special

from calib.compiler.function import Function
from calib.compiler.rough import RoughBuilder
from calib.compiler.routine import from_python, in_turn

POSITIVE = np.geomspace(1e-12, 1e12, 203)
ROUGH = {
    "exp": (pt.exp, np.exp, np.linspace(-690, 690, 203), 1e-12, 0),
    "log": (pt.log, np.log, np.r_[POSITIVE**20, 0, -1, np.nan], 1e-13, 1e-13),
    "log1p": (pt.log1p, np.log1p, np.r_[POSITIVE, -POSITIVE[:100]], 1e-12, 0),
    "gammaln": (pt.gammaln, special.gammaln, POSITIVE, 1e-13, 1e-6),
    "psi": (pt.psi, special.psi, POSITIVE, 1e-13, 1e-6),
}


@pytest.mark.parametrize("name", ROUGH)
def test_rough_functions_are_as_accurate_as_they_claim(name):
    symbolic, exact, values, rtol, atol = ROUGH[name]
    x = pt.tensor(dtype="float64", shape=values.shape)
    (found,) = Function([x], [symbolic(x)], width=32, builds=RoughBuilder)(values)
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(found, exact(values), rtol=rtol, atol=atol)


@pytest.mark.parametrize("error", [ZeroDivisionError, KeyboardInterrupt])
def test_what_python_raises_inside_machine_code_stops_it_and_comes_out(error):
    done = []

    def fail():
        raise error

    note = from_python(lambda: done.append(1))
    with pytest.raises(error):
        in_turn([note, in_turn([from_python(fail), note]), note])()
    note()
    assert done == [1, 1]


def test_a_routine_is_compiled_again_when_a_function_that_it_calls_changes(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    head = "from calib.compiler.routine import Routine, compiled\n"
    body = "from inner import f\n@Routine\ndef fill(x):\n    x[0] = f()\n    return 0\n"
    (tmp_path / "outer.py").write_text(head + body)
    for number in (1, 2, 2):
        (tmp_path / "inner.py").write_text(f"{head}@compiled\ndef f():\n    return {number}\n")
        importlib.invalidate_caches()
        found = np.zeros(1)
        importlib.import_module("outer").fill.bind(found)()
        del sys.modules["outer"], sys.modules["inner"]
        assert found[0] == number
    assert len(list((tmp_path / "calib").iterdir())) == 2
