"""Saves a chain's state and draws in the journal after each task, and recalls them."""

import hashlib
import json
from collections import Counter
from dataclasses import replace

import numpy as np

from calib.inference.checkpoint.journal import Arrays, Journal
from calib.inference.mcmc.chain import Chain, Phase, Segment


def _key(chain: Chain, phase: Phase) -> bytes:
    """A hash of what decides the chain's next iterations."""
    arrays = (chain.z, phase.settings.softness, phase.coordinates.centre, phase.coordinates.scale)
    parts = [chain.iteration, chain.step_size, chain.state, chain.rng.bit_generator.state]
    parts += [repr(phase.sampler), phase.settings.control, phase.tuning, phase.thinning]
    return hashlib.sha256(json.dumps([*parts, *(a.tolist() for a in arrays)]).encode()).digest()


def keep(journal: Journal, phase: Phase, before: Chain, after: Chain, draws: Segment) -> None:
    def arrays() -> Arrays:
        plain = {"pace": after.step_size, "state": after.state, "counts": draws.counts}
        found = {f"column_{name}": np.array(v) for name, v in draws.columns.items() if v}
        found |= {"z": after.z, "visited": np.array(draws.visited)}
        found |= {} if draws.failure is None else {"failure": draws.failure}
        if after.history is not None and before.history is not None:
            found["history"] = after.history[len(before.history) :]
        return found | {"plain": np.frombuffer(json.dumps(plain).encode(), np.uint8)}

    if journal.path:
        journal.add(_key(before, phase), arrays)


def recall(journal: Journal, phase: Phase, chain: Chain, most: int) -> tuple[Chain, Segment] | None:
    """What `advance` gave before, if it went no further than ``most`` iterations."""
    for arrays in journal.recall(_key(chain, phase)) if journal.path else ():
        plain = json.loads(arrays["plain"].tobytes())
        draws = Segment(counts=Counter(plain["counts"]), failure=arrays.get("failure"))
        if draws.counts["iterations"] > most:
            continue
        draws.visited = [(point, slope) for point, slope in arrays["visited"]]
        for name, values in arrays.items():
            if name.startswith("column_"):
                draws.columns[name.removeprefix("column_")] = list(values)
        history = None if chain.history is None else np.vstack([chain.history, arrays["history"]])
        iteration = chain.iteration + draws.counts["iterations"]
        journal.recalled += draws.counts["iterations"]
        moved = replace(chain, z=arrays["z"], history=history, iteration=iteration)
        return replace(moved, step_size=plain["pace"], state=plain["state"]), draws
    return None
