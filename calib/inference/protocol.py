"""What a sampler must do. Fits, checks, back-tests, validation and resuming need nothing else."""

from collections.abc import Mapping
from typing import Any, NamedTuple, Protocol

import numpy as np

from calib.inference.config import Config
from calib.inference.context import Context
from calib.posterior.problem import Problem


class Samples(NamedTuple):
    """What a sampler returns.

    ``columns`` are by chain and draw: the unconstrained ``point``, its log density ``lp``, the
    ``seed`` of its simulation if it has one, and any statistics. Each of the ``problems`` makes the
    fit count as not converged. ``sampler`` and ``solver`` go under those keys in ``run.json``. The
    first holds the ``chains``, the ``draws`` in each, and a ``description`` for the methods.
    """

    columns: Mapping[str, np.ndarray]
    problems: list[str]
    warnings: list[str]
    sampler: dict[str, Any]
    solver: dict[str, Any]


class Pilot(NamedTuple):
    """What a short trial shows: a range for the ``seconds`` of computing that the fit needs and,
    for a sampler that has them, its unconstrained starting points."""

    seconds: np.ndarray
    starts: np.ndarray | None = None
    other_modes: int = 0
    solver: Mapping[str, Any] = {}


class Sampler(Protocol):
    """It keeps no state, and takes all randomness from the context's generators."""

    # It compares simulations with the data, and does not evaluate the likelihood.
    approximate: bool
    # The density is compiled with its gradient, if it has one.
    wants_gradient: bool
    # It can run on a `Context.detached`, so that many small fits each take one worker.
    detachable: bool

    def workers(self, config: Config) -> int:
        """How many one fit can keep busy."""

    def prepare(self, problem: Problem, config: Config, room: int) -> Config:
        """Refuses what it cannot fit, before anything is compiled. ``room`` draws can be kept."""

    def compile(self, context: Context) -> None:
        """Puts whatever else it needs from the problem's graphs in `Context.prepared`."""

    def sample(self, context: Context) -> Samples:
        """To be resumable, it calls `Context.open_journal` and keeps its finished work there."""

    def pilot(self, context: Context, seconds_per_solve: float) -> Pilot: ...

    def draws_made_and_asked(self, config: Config, earlier: Mapping[str, Any]) -> tuple[int, int]:
        """For resuming. ``earlier`` is the `Samples.sampler` of the run that is extended."""
