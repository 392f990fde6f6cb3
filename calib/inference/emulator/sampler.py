"""The emulated sampler from starting points to a verdict, or to NUTS if the emulator fails."""

from typing import Any

import numpy as np

from calib.inference.config import Config
from calib.inference.context import Context
from calib.inference.emulator.delayed_acceptance import FREE_EVERY
from calib.inference.emulator.emulator import Emulator
from calib.inference.emulator.rounds import (
    EmulatedChains,
    EmulatorFailed,
    error_spread,
    holds,
    share_astray,
)
from calib.inference.mcmc.chains import ChainDraws
from calib.inference.mcmc.sampler import Attempts, MCMCSampler, announce
from calib.inference.mcmc.step_methods import DEMetropolisZ
from calib.inference.optimise.starts import Starts, find_starts
from calib.inference.protocol import Pilot, Samples
from calib.parallel.executor import Broadcast
from calib.posterior.posterior_graph import PosteriorGraph
from calib.results.checks import Concern, note_concerns

_MOST_RETRAININGS = 2
_MOST_WORKERS = 16  # A round's solves could use more, but each worker takes seconds to start.


class EmulatedSampler(MCMCSampler):
    def workers(self, config: Config) -> int:
        return max(config.chains, _MOST_WORKERS)

    def compile(self, context: Context) -> None:
        emulator = Emulator(PosteriorGraph.of(context.problem, bool(context.density.value.data)))
        if not emulator.no_gradient:
            emulator.load()
        context.prepared = Broadcast(emulator)

    def sample(self, context: Context) -> Samples:
        announce(context)
        context.open_journal()
        starts = find_starts(context)
        try:
            if reason := context.prepared.value.no_gradient:
                raise EmulatorFailed(f"a prior or likelihood has no gradient ({reason})")
            return _EmulatedAttempts(context, context.config.sampler, starts).run(1)
        except EmulatorFailed as failure:
            return _without_emulator(context, starts, str(failure))

    def pilot(self, context: Context, seconds_per_solve: float) -> Pilot:
        """From the solves that fits have needed: 3 to 8 rounds, and 250 to 750 draws a chain."""
        starts, config, size = find_starts(context), context.config, context.density.value.size
        draws = config.chains * np.array([config.draws] * 2 if config.draws else [250, 750])
        solves = np.array([3, 8]) * config.sampler._round(size) + (1 + 1 / FREE_EVERY) * draws
        # Learning and sampling the network take about as long as this for each solve.
        seconds = solves * (seconds_per_solve + 2e-4 * (size + 5))
        solver = {"log_likelihood_error": context.solver_error(starts.points)}
        return Pilot(seconds, starts.points, len(starts.modes) - 1, solver)


def _without_emulator(context: Context, starts: Starts, reason: str) -> Samples:
    asked, density = context.config.sampler, context.density.value
    method = DEMetropolisZ() if density.no_gradient or context.jumps else asked._nuts()
    text = f"The emulator was given up, because {reason}. The draws are by {method.name!r} instead."
    if context.config.why_sampler:
        context.record["notes"].append(text)
    else:
        note_concerns(context.record, [Concern(text, "replaced")])
    context.progress.note(text)
    samples = Attempts(context, method, starts).run()
    about = {"name": method.name, "asked": asked.name, "emulator_failed": reason}
    return samples._replace(sampler=samples.sampler | about)


class _EmulatedAttempts(Attempts):
    chains: EmulatedChains
    retrainings = 0

    def _chains(self, deadline: float) -> EmulatedChains:
        return EmulatedChains(self.context, self.starts, deadline)

    def _made_safer(self, sample: ChainDraws, points: np.ndarray) -> str | None:
        trouble = self.chains.trouble(sample)
        if not trouble:
            return super()._made_safer(sample, points)
        if self.retrainings == _MOST_RETRAININGS:
            raise EmulatorFailed(trouble)
        self.retrainings += 1
        self.chains.learn_near(sample, self.method._round(self.chains.size))
        return f"{trouble}; it has learnt from more solves there"

    def _about(self, sample: ChainDraws) -> dict[str, Any]:
        chains, columns = self.chains, sample.columns
        found = {
            "rounds": len(chains.errors) + 1,
            "training_solves": chains.training_solves,
            "errors_by_round": [float(f"{min(error, 1e300):.3g}") for error in chains.errors],
            "error": min(error_spread(columns["emulator_error"]), 1e300),
            "astray": share_astray(columns["emulator_error"].ravel()),
            "acceptance": float(columns["accepted"].mean()),
            "longest_hold": int(holds(sample).max()),
            "trajectories": chains.trajectories,
        }
        description = (
            f"The posterior was sampled by delayed acceptance (Christen and Fox 2005), with seed "
            f"{self.config.seed}: {self.config.chains} chains of {columns['lp'].shape[1]:,} draws. "
            f"A neural network learnt the modelled observations from {chains.training_solves:,} "
            f"solves in {found['rounds']} rounds, and was then frozen. Each move was "
            f"{chains.trajectories} trajectories of the No-U-Turn sampler on the network, accepted "
            "or rejected by one true solve, so the draws are from the exact posterior. "
            f"{found['acceptance']:.0%} were accepted. On those solves the network's error in the "
            f"log-likelihood had a spread of {found['error']:.2g}. One move in {FREE_EVERY} was "
            "preceded by a Metropolis step that did not use the network. All outputs and "
            "log-likelihoods come from true solves."
        )
        return {"emulator": found, "description": description}
