"""A sampler that calib has never heard of works throughout, given only its row in the table."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy.special import softmax
from small_models import START, decay

import calib
from calib.inference.protocol import Pilot, Samples
from calib.inference.samplers import SAMPLERS
from calib.likelihoods import Normal

KEPT, DATA = (
    400,
    pd.Series([4.1, 6.3, 5.2, 3.9, 5.8, 4.4, 6.1, 5.0], pd.date_range(START, periods=8)),
)
QUIET = {"seed": 1, "cores": 1, "progress": False}


@dataclass(frozen=True)
class Resampling:
    draws: int = 4000
    name: ClassVar[str] = "resampling"


class ResamplingSampler:
    """Draws from the prior, and keeps them in proportion to their likelihood."""

    approximate, wants_gradient, detachable = False, False, False

    def workers(self, config):
        return 1

    def prepare(self, problem, config, room):
        return config

    def compile(self, context):
        context.prepared = None

    def pilot(self, context, seconds_per_solve):
        return Pilot(context.config.sampler.draws * seconds_per_solve * np.array([0.5, 2]))

    def draws_made_and_asked(self, config, earlier):
        return earlier["tried"], config.sampler.draws

    def sample(self, context):
        density, tried, rng = context.density.value, context.config.sampler.draws, context.for_draws
        context.open_journal()
        context.journal.add(bytes(32), dict)
        points = density.unconstrain(context.problem.priors.draw(tried, rng))
        weights = softmax(
            [density.terms(p, context.settings.control).log_likelihood for p in points]
        )
        kept = rng.choice(tried, (2, KEPT // 2), p=weights)
        about = {"chains": 2, "draws": KEPT // 2, "tried": tried, "description": "By resampling."}
        return Samples({"point": points[kept], "lp": np.log(weights[kept])}, [], [], about, {})


@pytest.fixture
def study(monkeypatch):
    monkeypatch.setitem(SAMPLERS, Resampling, ResamplingSampler())
    return calib.Study(decay(8), {"a": pm.Normal.dist(5.5, 0.5)}, [Normal("level", DATA, sd=1)])


def test_it_fits_saves_and_resumes(study, tmp_path):
    fit = study.fit("resampling", out=tmp_path, **QUIET)
    precision = 1 / 0.5**2 + DATA.size
    exact = (5.5 / 0.5**2 + DATA.sum()) / precision
    # Over a third of the draws tried are effective, so resampling's own error is the larger.
    error = np.sqrt((1 / KEPT + 3 / 4000) / precision)
    assert fit.summary().loc["a", "mean"] == pytest.approx(exact, abs=4 * error)
    assert "By resampling." in (tmp_path / "report.html").read_text(encoding="utf-8")
    assert calib.open_run(tmp_path).forecast("2020-01-12").predictions["level"].sizes["date"] == 4
    assert (
        study.fit(out=tmp_path, resume=True, draws=4001, **QUIET).info["sampler"]["tried"] == 4001
    )
    with pytest.raises(calib.DataError, match="already has 4,001 draws"):
        study.fit(out=tmp_path, resume=True, draws=4000, **QUIET)


@pytest.mark.filterwarnings("ignore:With 10 replicates")
def test_it_is_checked_back_tested_and_validated(study):
    settings = {"sampler": "resampling", "draws": 500, **QUIET}
    assert "by resampling" in repr(study.check(**settings))
    assert len(study.backtest(1, 2, **settings).scores) == 2
    assert study.validate(10, **settings).passed
