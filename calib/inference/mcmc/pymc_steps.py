"""PyMC's step methods, driven a few iterations at a time.

They run on a PyMC model of one flat vector whose density is calib's compiled function, so nothing
large is compiled twice.
"""

from collections.abc import Callable, Mapping, Sequence
from copy import deepcopy
from dataclasses import fields, is_dataclass, replace
from functools import cache
from threading import get_ident
from typing import Any

import numpy as np
import pymc as pm
from pymc.step_methods.hmc.quadpotential import QuadPotentialDiag
from pytensor.compile.mode import Mode
from pytensor.graph.basic import Variable

from calib.compiler.ir import Shape
from calib.compiler.numpy_op import NumPyOp
from calib.inference.mcmc.chain import Chain
from calib.inference.mcmc.nuts import first_step
from calib.inference.mcmc.walker import Walker
from calib.support.compat import without_compilers


class _DensityOp(NumPyOp):
    """Calls whichever density it has been given."""

    density: Callable[[np.ndarray], tuple[float, np.ndarray]]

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


class _PyMCTransition:
    """``statistics`` gives calib's name for each of PyMC's that is kept."""

    statistics: Mapping[str, str]

    def __init__(self, walker: Walker, step: Any, chain: Chain, tuning: bool) -> None:
        self._walker, self._step = walker, step
        self._recent = {walker.at.z.tobytes(): walker.row.copy()}
        self.visits: np.ndarray | None = None
        if chain.state is not None:
            step.sampling_state = _restored(step.sampling_state, chain.state)
        step.tune = tuning

    def _density(self, z: np.ndarray) -> tuple[float, np.ndarray]:
        """Both step methods ask again for the current point."""
        walker, key = self._walker, z.tobytes()
        if key in self._recent:
            walker.row[:] = self._recent[key]
        else:
            walker.move_to(z)
            self._recent[key] = walker.row.copy()
        return float(walker.at.logp), walker.at.slope.copy()

    def step(self) -> dict[str, Any]:
        self._recent = {self._walker.at.z.tobytes(): self._walker.row.copy()}
        moved, (found,) = self._step.step({"z": self._walker.at.z.copy()})
        self._density(moved["z"])
        return {ours: found[theirs] for theirs, ours in self.statistics.items()}


class PyMCNUTSTransition(_PyMCTransition):
    statistics = {  # noqa: RUF012
        "diverging": "diverging",
        "energy": "energy",
        "mean_tree_accept": "acceptance_rate",
        "tree_size": "n_steps",
        "depth": "tree_depth",
        "step_size_bar": "step_size",
        "reached_max_treedepth": "reached_max_treedepth",
    }

    def __init__(
        self, chain: Chain, walker: Walker, target_accept: float, max_treedepth: int, tuning: bool
    ) -> None:
        size, rng = walker.size, deepcopy(chain.rng)
        model, op, with_gradient = _flat_model(size, get_ident())
        op.density = self._density
        step = pm.NUTS(
            model=model,
            logp_dlogp_func=with_gradient,
            initial_point={"z": np.zeros(size)},
            potential=QuadPotentialDiag(np.ones(size), rng=rng.spawn(1)[0]),
            step_scale=first_step(chain.step_size) * size**0.25,
            target_accept=target_accept,
            max_treedepth=max_treedepth,
            early_max_treedepth=max_treedepth,
            rng=rng,
        )
        super().__init__(walker, step, chain, tuning)

    def step(self) -> dict[str, Any]:
        found = super().step()
        self.visits = np.array(list(self._recent.values()))[1:]
        return found

    def saved(self, chain: Chain) -> Chain:
        step = self._step
        step.step_adapt._tuned_stats = []  # It only grows, and only PyMC's log uses it.
        step_size = float(step.step_adapt.current(False)) if step.tune else chain.step_size
        return replace(chain, step_size=step_size, state=_as_data(step.sampling_state))


class DEMetropolisZTransition(_PyMCTransition):
    statistics = {"accepted": "accepted", "lambda": "lambda"}  # noqa: RUF012

    def __init__(self, chain: Chain, walker: Walker, tuning: bool) -> None:
        step, fresh = _metropolis(walker.size, get_ident())
        step.sampling_state = fresh
        step.rng, step.lamb = deepcopy(chain.rng), chain.step_size or step.lamb
        step.delta_logp = lambda new, old: self._density(new)[0] - self._density(old)[0]
        super().__init__(walker, step, chain, tuning)
        assert chain.history is not None
        step._history = list(chain.history)

    def saved(self, chain: Chain) -> Chain:
        step = self._step
        # As one array the history travels far faster than in the state.
        history, step._history = np.array(step._history), []
        step_size = float(step.lamb) if step.tune else chain.step_size
        state = _as_data(step.sampling_state)
        return replace(chain, step_size=step_size, history=history, state=state)


def _as_data(value: Any) -> Any:
    if is_dataclass(value):
        value = {own.name: getattr(value, own.name) for own in fields(value)}
    if isinstance(value, dict):
        return {key: _as_data(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_as_data(item) for item in value]
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else value


def _restored(like: Any, data: Any) -> Any:
    """What `_as_data` made, in the types of a fresh state."""
    if is_dataclass(like) and not isinstance(like, type):
        return replace(like, **{key: _restored(getattr(like, key), data[key]) for key in data})
    if isinstance(like, dict):
        return {key: _restored(like.get(key), item) for key, item in data.items()}
    if isinstance(like, tuple) and hasattr(like, "_fields"):
        return type(like)(*map(_restored, like, data))
    if isinstance(like, np.ndarray):
        return np.array(data, like.dtype)
    return type(like)(data) if isinstance(like, tuple | np.floating) else data
