"""From a problem and a configuration to a trace."""

from collections.abc import Iterator
from contextlib import contextmanager

from calib.errors import ModelError
from calib.inference.checkpoint.checkpoint import Checkpoint
from calib.inference.config import Config
from calib.inference.context import Context
from calib.inference.samplers import sampler_for
from calib.parallel.executor import Executor
from calib.parallel.progress import Progress
from calib.posterior.problem import Problem
from calib.results.checks import check_posterior, note_concerns
from calib.results.record import identify
from calib.results.saved_model import attach_model
from calib.results.trace import Trace

_MOST_VALUES = 2e8  # Draws times values per draw.


def calibrate(problem: Problem, config: Config, checkpoint: Checkpoint | None = None) -> Trace:
    sampler = sampler_for(config.sampler)
    with compiled(problem, config, checkpoint) as context:
        trace = context.conclude(*sampler.sample(context), noiseless=sampler.approximate)
    if sampler.approximate:
        trace.record["approximate"] = True
    identify(trace, problem.metadata)
    if trace.record["converged"]:
        note_concerns(trace.record, check_posterior(trace, problem, context.density.value))
    attach_model(trace, problem)
    return trace


@contextmanager
def compiled(
    problem: Problem,
    config: Config,
    checkpoint: Checkpoint | None = None,
    *,
    fits: int = 1,
    open_data: bool = False,
) -> Iterator[Context]:
    """A context that is ready for its sampler, with workers enough for so many ``fits``."""
    problem.priors.require_complete()
    if not problem.priors.free:
        raise ModelError("There is nothing to fit: every parameter is fixed. Give one a prior.")
    if not problem.terms:
        raise ModelError("There is nothing to fit to. Give the study a target.")
    sampler = sampler_for(config.sampler)
    per_draw = len(problem.priors.names) + 3 * sum(term.observed.size for term in problem.terms)
    config = sampler.prepare(problem, config, int(_MOST_VALUES / per_draw))
    workers = max(fits, sampler.workers(config))
    with (
        Executor(config.cores, workers, config.scheduler) as executor,
        Progress(config.progress) as bar,
    ):
        context = Context(problem, config, executor, bar, checkpoint)
        context.compile(sampler.wants_gradient, open_data)
        with context.timed("compile"):
            sampler.compile(context)
        yield context
