"""A fit's checkpoint: what it is a fit of, how it was asked for, and a journal of its work.

A fit is a pure function of its problem and configuration. So resuming is running it again, while
taking each segment of a chain and each batch of simulations from the journal if it is there.
"""

import json
from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from calib.errors import DataError
from calib.inference.checkpoint.journal import Journal
from calib.inference.config import Config, SamplerSettings
from calib.posterior.problem import Problem
from calib.results.record import likelihood_digest, prior_digests
from calib.results.store import CHECKPOINT, forget_checkpoint
from calib.support.compat import stack
from calib.support.files import write_json
from calib.support.fingerprint import fingerprint
from calib.version import __version__

FORMAT = 3
_BUDGET = ("chains", "draws", "max_draws", "max_minutes", "why_sampler")


def identity(
    record: Mapping[str, Any], problem: Problem, sampler: SamplerSettings
) -> dict[str, Any]:
    """All that the draws depend on, each part under the words that name it to a user."""
    methods, hashes = record["methods"], record["input_hashes"]
    found = {f"the data of {name!r}": hashes[f"target:{name}"] for name in record["targets"]}
    for term in problem.terms:
        arguments = methods["targets"][term.name]["arguments"]
        found[f"the likelihood of {term.name!r}"] = [arguments, likelihood_digest(term)]
    priors = prior_digests(problem.priors)
    for name, about in methods["parameters"].items():
        found[f"the prior or value of {name!r}"] = [priors.get(name), about["value"]]
    found["the order of the priors"] = list(priors)
    found["the model's dates"] = methods["dates"]
    for part in ("dimensions", "compartments", "flows"):
        found[f"the model's {part}"] = methods[part]
    if "chance" in methods:
        found["the model's steps or noise"] = methods["chance"]
    for about in methods["inputs"]:
        found[f"the input {about['name']!r}"] = about
    # Outputs that no target reads may change: they are computed afresh.
    system = problem.system
    found["the model's equations or known numbers"] = replace(
        system, values=system.values[len(problem.outputs) :]
    ).digest()
    found |= {f"the {key}": fingerprint(code) for key, code in functions_in(sampler).items()}
    found["the solver's settings"] = asdict(problem.solver)
    found["the software"] = f"calib {__version__}, {stack()}"
    return json.loads(json.dumps(found, default=str))


def functions_in(sampler: SamplerSettings) -> dict[str, Any]:
    return {key: value for key, value in vars(sampler).items() if callable(value)}


def plain_fields(sampler: SamplerSettings) -> dict[str, Any]:
    return {key: value for key, value in vars(sampler).items() if not callable(value)}


@dataclass(frozen=True)
class Checkpoint:
    """``earlier`` is the ``plan.json`` of the fit that is being resumed, if there is one."""

    folder: Path
    earlier: Mapping[str, Any] | None

    @property
    def is_outdated(self) -> bool:
        """An earlier format's journal holds other chains than this release would run."""
        return bool(self.earlier and self.earlier["format"] < FORMAT)

    def require_same(self, now: Mapping[str, Any], probe: np.ndarray | None = None) -> None:
        """``probe`` is the density at a fixed point, which also catches changes in users' code."""
        if not self.earlier:
            return
        is_first_format = self.earlier["format"] == 1
        # A function that was not given may have been recorded as None.
        then = {k: v for k, v in self.earlier["identity"].items() if v != fingerprint(None)}
        changed = [key for key in {**then, **now} if then.get(key) != now.get(key)]
        if self.is_outdated:  # The fit is run again, by whatever software there is.
            changed = [key for key in changed if key != "the software"]
        if is_first_format:  # It records the other parts in another way, so the probe must do.
            changed = [key for key in changed if key.startswith("the data of")]
        if changed == ["the software"]:
            changed = [f"the software (it was {then['the software']})"]
        if probe is not None and not changed:
            before = np.array(self.earlier["probe"], dtype=float)
            same = before.shape == probe.shape and np.allclose(
                before, probe, 1e-6 if self.is_outdated else 1e-9, 0, equal_nan=True
            )
            if is_first_format and not same:
                raise DataError(
                    f"Cannot resume {self.folder}: the study's posterior is not the one that calib "
                    "0.1 fitted there. It was edited, or this release corrects it. Fit into "
                    "another folder."
                )
            changed = [] if same else ["the values that the model or a likelihood computes"]
        if changed:
            raise DataError(
                f"Cannot resume {self.folder}, because these changed: "
                f"{'; '.join(changed[:8])}. Undo that, or fit into another folder."
            )

    def journal(
        self, config: Config, now: Mapping[str, Any], probe: np.ndarray, thinning: int
    ) -> Journal:
        content = {
            "format": FORMAT,
            "seed": config.seed,
            "sampler": config.sampler.name,
            "settings": plain_fields(config.sampler),
            "custom_distance": bool(functions_in(config.sampler)),
            "budget": {key: getattr(config, key) for key in _BUDGET},
            "thinning": thinning,
            "identity": now,
            "probe": [repr(value) for value in probe.tolist()],
        }

        def begin() -> None:
            forget_checkpoint(self.folder)
            write_json(content, self.folder / CHECKPOINT[0])

        journal = Journal(self.folder / CHECKPOINT[1], begin)
        if self.earlier and not self.is_outdated:
            write_json(content, self.folder / CHECKPOINT[0])
            journal.load()
        return journal
