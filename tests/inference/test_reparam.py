import numpy as np
from small_models import mapped

from calib.inference.reparam.coordinates import Coordinates
from calib.inference.reparam.spline import SplineTransform


def tube(rng, count=3000):
    """Six parameters that follow curves in the first, to within 0.02."""
    leader, transforms = rng.normal(size=(count, 1)), np.linspace(-1, 1, 6)
    offsets = 0.02 * rng.normal(size=(count, 6))
    pulls = -offsets / 0.02**2
    slope = transforms * np.cos(leader) + 0.5 * transforms[::-1] ** 2 * leader
    middle = transforms * np.sin(leader) + 0.25 * transforms[::-1] ** 2 * leader**2
    of_leader = -leader - (pulls * slope).sum(axis=1, keepdims=True)
    return np.hstack([leader, middle + offsets]), np.hstack([of_leader, pulls])


def test_a_curved_tube_is_straightened_and_the_gradient_follows():
    rng = np.random.default_rng(3)
    points, gradients = tube(rng)
    plain = Coordinates.of_prior(np.zeros(7), np.ones(7))
    learnt = plain.refined(points, gradients, np.zeros(len(points)), rng)
    assert isinstance(learnt.transforms[0], SplineTransform) and learnt.transforms[0].leader == 0
    straight, _ = learnt.transforms[0].inverse(points, gradients)
    design = np.column_stack([np.ones(len(points)), points[:, 0]])
    around_a_line = straight[:, 1:] - design @ np.linalg.lstsq(design, straight[:, 1:])[0]
    assert around_a_line.std(axis=0).max() < 0.03

    z, weights = learnt.locate(points[:1])[0], rng.normal(size=7)
    point, _, slope = mapped(learnt, z, weights)
    np.testing.assert_allclose(point, points[0], atol=1e-9)

    def logp_at(z):
        point, log_jacobian, _ = mapped(learnt, z)
        return weights @ point + log_jacobian

    differences = [(logp_at(z + h) - logp_at(z - h)) / 2e-6 for h in 1e-6 * np.eye(7)]
    np.testing.assert_allclose(slope, differences, rtol=1e-5, atol=1e-7)
