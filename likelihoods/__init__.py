"""Targets: observations, each with a likelihood that ties them to a model's output."""

from calib.likelihoods.beta import Beta
from calib.likelihoods.binomial import BetaBinomial, Binomial, Thinned
from calib.likelihoods.bound import Bound
from calib.likelihoods.counts import NegativeBinomial, Poisson
from calib.likelihoods.custom import Custom
from calib.likelihoods.log_error import LogError
from calib.likelihoods.normal import Normal, StudentT

__all__ = [
    "Beta",
    "BetaBinomial",
    "Binomial",
    "Bound",
    "Custom",
    "LogError",
    "NegativeBinomial",
    "Normal",
    "Poisson",
    "StudentT",
    "Thinned",
]
