"""The table of methods. A new one is a module that implements `Stepper`, and a row here."""

from calib.ode.stepper import Method
from calib.ode.steppers.runge_kutta import CLASSICAL, DORMAND_PRINCE

# By `Control.method`, which is a number because it is an input of a compiled graph.
METHODS: dict[int, Method] = {4: CLASSICAL, 5: DORMAND_PRINCE}
ALWAYS_IMPLICIT = 0  # In place of a key, for studying that method.
