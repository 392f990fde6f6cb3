"""Adam (Kingma and Ba 2015) on small batches, as one call of machine code."""

from typing import Any, NamedTuple

import numpy as np

from calib.compiler.routine import Native, Routine, copy, invoke


class Loss(NamedTuple):
    """``run`` fills ``gradient``, from the flat ``weights`` and the rows in ``batch``."""

    run: Native
    weights: np.ndarray
    batch: np.ndarray
    gradient: np.ndarray


@Routine
def _descend(loss: Loss, table: Any, batches: Any, rates: Any, mean: Any, square: Any) -> int:
    run, weights, batch, gradient = loss
    early, earlier = 1.0, 1.0
    for step in range(rates.size):
        for row in range(len(batch)):
            copy(table[batches[step, row]], batch[row])
        if invoke(run):
            return 1
        early, earlier = 0.9 * early, 0.99 * earlier
        rate = rates[step] * np.sqrt(1 - earlier) / (1 - early)
        for i in range(weights.size):
            mean[i] += 0.1 * (gradient[i] - mean[i])
            square[i] += 0.01 * (gradient[i] ** 2 - square[i])
            weights[i] -= rate * mean[i] / (np.sqrt(square[i]) + 1e-10)
    return 0


def descend(loss: Loss, table: np.ndarray, rates: np.ndarray, rng: np.random.Generator) -> None:
    """Changes the weights in place, by one step for each learning rate."""
    batches = rng.integers(len(table), size=(len(rates), len(loss.batch)))
    moments = np.zeros((2, loss.weights.size))
    _descend.bind(loss, np.ascontiguousarray(table), batches, rates, *moments)()
