"""PyMC's step methods, driven a few iterations at a time.

They run on a PyMC model of one flat vector whose density is calib's compiled function, so nothing
large is compiled twice.
"""

from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, replace
from functools import cache
from threading import get_ident
from typing import Any, ClassVar

import numpy as np
import pymc as pm
from pymc.step_methods.hmc.quadpotential import QuadPotentialDiag
from pytensor.compile.mode import Mode
from pytensor.graph.basic import Variable

from calib.compiler.ir import Shape
from calib.compiler.numpy_op import NumPyOp
from calib.errors import ModelError, require_count
from calib.support.compat import without_compilers
from calib.support.stored_names import stored_as

LogDensity = Callable[[np.ndarray], tuple[float, np.ndarray]]
TARGET_ACCEPT = 0.9
# What a target_accept that the user left open is raised to, if draws diverge.
_RAISED = (0.96, 0.99)


class _DensityOp(NumPyOp):
    """Calls whichever density it has been given."""

    density: LogDensity

    def result_shapes(self, *shapes: Shape) -> Sequence[Shape]:
        return [(), shapes[0]]

    def run(self, *arrays: np.ndarray) -> Sequence[Any]:
        return self.density(arrays[0])

    def pullback(
        self, inputs: Sequence[Variable], outputs: Sequence[Variable], cotangents: Sequence[Any]
    ) -> list[Variable]:
        return [cotangents[0] * outputs[1]]


@cache
def _flat_model(size: int, thread: int) -> tuple[pm.Model, _DensityOp, Any]:
    """Made once for each thread, so that two fits never share an op."""
    op = _DensityOp()
    with pm.Model(model=None) as model, without_compilers():
        pm.Potential("density", op(pm.Flat("z", shape=size))[0])
        with_gradient = model.logp_dlogp_function(
            ravel_inputs=True, initial_point={"z": np.zeros(size)}, mode=Mode("py", "fast_compile")
        )
    with_gradient.trust_input = True
    with_gradient.set_extra_values({})
    return model, op, with_gradient


@cache
def _metropolis(size: int, thread: int) -> tuple[Any, Any]:
    """One step method for all tasks, since making it compiles a function; and its first state."""
    with without_compilers():
        step = pm.DEMetropolisZ(
            model=_flat_model(size, thread)[0],
            initial_point={"z": np.zeros(size)},
            tune="lambda",
            compile_kwargs={"mode": Mode("py", "fast_compile")},
            rng=0,
        )
    return step, step.sampling_state


@stored_as("sampler", "nuts")
@dataclass(frozen=True)
class NUTS:
    """The No-U-Turn sampler: the default, and the better choice wherever there is a gradient.

    Parameters
    ----------
    target_accept
        Higher means shorter steps: slower, with fewer divergences. By default it starts at 0.9
        and is raised if more than 1% of draws diverge.
    tune
        Warm-up iterations in each chain. By default, more for more parameters.
    max_treedepth
        A draw takes at most 2 ** max_treedepth gradients.
    """

    target_accept: float | None = None
    tune: int | None = None
    max_treedepth: int = 10

    name: ClassVar[str] = "nuts"
    uses_gradient: ClassVar[bool] = True
    _statistics: ClassVar[dict[str, str]] = {
        "diverging": "diverging",
        "energy": "energy",
        "mean_tree_accept": "acceptance_rate",
        "tree_size": "n_steps",
        "depth": "tree_depth",
        "step_size_bar": "step_size",
        "reached_max_treedepth": "reached_max_treedepth",
    }

    def __post_init__(self) -> None:
        require_count("tune", self.tune, 20)
        require_count("max_treedepth", self.max_treedepth, 1)
        if self.target_accept is not None and not 0 < self.target_accept < 1:
            raise ModelError(f"target_accept is {self.target_accept}. Give one between 0 and 1.")

    def _warm_up(self, size: int) -> int:
        return self.tune or min(200 + 8 * size, 1000)

    def _in_window(self, window: int) -> "NUTS":
        """Early trajectories are cut short: learning the coordinates sooner gains more."""
        return replace(self, max_treedepth=min(self.max_treedepth, max(5, 3 + window)))

    def _thinning(self, size: int) -> int:
        return 1

    def _safer(self) -> list["NUTS"]:
        """What to try in turn, if draws diverge."""
        return [] if self.target_accept else [replace(self, target_accept=a) for a in _RAISED]

    def _recorded(self) -> dict[str, Any]:
        return asdict(self) | {"target_accept": self.target_accept or TARGET_ACCEPT}

    def _solves(self, size: int, draws: int | None) -> np.ndarray:
        """The range for one chain of the fits that converge: 250 to 750 draws, each of which takes
        2 to 6 gradients times the root of the dimension."""
        iterations = self._warm_up(size) + np.array([draws] * 2 if draws else [250, 750])
        return iterations * np.array([2, 6]) * np.sqrt(size)

    def _step(
        self, size: int, density: LogDensity, rng: np.random.Generator, step_size: float | None
    ) -> Any:
        model, op, with_gradient = _flat_model(size, get_ident())
        op.density = density
        return pm.NUTS(
            model=model,
            logp_dlogp_func=with_gradient,
            initial_point={"z": np.zeros(size)},
            potential=QuadPotentialDiag(np.ones(size), rng=rng.spawn(1)[0]),
            # Dual averaging aims at ten times the step it is given.
            step_scale=0.2 * (step_size or 0.5) * size**0.25,
            target_accept=self.target_accept or TARGET_ACCEPT,
            max_treedepth=self.max_treedepth,
            early_max_treedepth=self.max_treedepth,
            rng=rng,
        )

    def _step_size(self, step: Any) -> float:
        return float(step.step_adapt.current(False))


@stored_as("sampler", "demetropolisz")
@dataclass(frozen=True)
class DEMetropolisZ:
    """Differential-evolution Metropolis, which jumps by differences of its own past draws.

    It needs no gradient, so it suits models with switches and operations that have none, but its
    cost grows quickly with the number of parameters.

    Parameters
    ----------
    tune
        Warm-up iterations in each chain. By default, more for more parameters.
    """

    tune: int | None = None

    name: ClassVar[str] = "demetropolisz"
    uses_gradient: ClassVar[bool] = False
    _statistics: ClassVar[dict[str, str]] = {"accepted": "accepted", "lambda": "lambda"}

    def __post_init__(self) -> None:
        require_count("tune", self.tune, 20)

    def _warm_up(self, size: int) -> int:
        return self.tune or 1000 + 400 * size

    def _in_window(self, window: int) -> "DEMetropolisZ":
        return self

    def _thinning(self, size: int) -> int:
        return 2 * size

    def _safer(self) -> list["NUTS"]:
        return []

    def _recorded(self) -> dict[str, Any]:
        return asdict(self)

    def _solves(self, size: int, draws: int | None) -> np.ndarray:
        kept = np.array([500, 2500]) * self._thinning(size)
        return self._warm_up(size) + (np.full(2, draws) if draws else kept)

    def _step(
        self, size: int, density: LogDensity, rng: np.random.Generator, step_size: float | None
    ) -> Any:
        step, fresh = _metropolis(size, get_ident())
        step.sampling_state = fresh
        step.rng, step.lamb = rng, step_size or step.lamb
        step.delta_logp = lambda new, old: density(new)[0] - density(old)[0]
        return step

    def _step_size(self, step: Any) -> float:
        return float(step.lamb)


StepMethod = NUTS | DEMetropolisZ
