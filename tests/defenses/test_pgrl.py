import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linear_sum_assignment, minimize
from scipy.special import xlogy
from scipy.stats import multivariate_normal

from pgrl_mm.defenses.pgrl.defense import signed_loss
from pgrl_mm.defenses.pgrl.fde import class_densities, nearest_density, signed_weights
from pgrl_mm.defenses.pgrl.lcv import label_deficit, prototypes
from pgrl_mm.defenses.pgrl.sinkhorn import log_assignment


def test_sinkhorn_matches_a_general_constrained_solver():
    scores, epsilon = np.random.default_rng(0).uniform(-1, 1, (6, 3)), 0.5
    marginals = {
        "type": "eq",
        "fun": lambda q: np.r_[q.reshape(6, 3).sum(1) - 1, q.reshape(6, 3).sum(0)[:2] - 2],
    }
    reference = minimize(
        lambda q: epsilon * xlogy(q, q).sum() - q @ scores.ravel(),
        np.full(18, 1 / 3),
        bounds=[(1e-9, 1)] * 18,
        constraints=marginals,
        tol=1e-12,
    )
    np.testing.assert_allclose(np.exp(log_assignment(scores, epsilon, 200)).ravel(), reference.x, atol=1e-4)


def test_a_small_epsilon_approaches_the_best_assignment():
    scores = np.random.default_rng(1).uniform(-1, 1, (5, 5))
    best = linear_sum_assignment(scores, maximize=True)[1]
    assert np.array_equal(log_assignment(scores, 0.01, 2000).argmax(axis=1), best)


@given(n=st.integers(1, 30), shares=st.lists(st.integers(1, 9), min_size=2, max_size=6), seed=st.integers(0, 99))
def test_sinkhorn_meets_its_marginals(n, shares, seed):
    shares = np.array(shares)
    q = np.exp(log_assignment(np.random.default_rng(seed).uniform(-1, 1, (n, len(shares))), 0.5, 100, shares))
    np.testing.assert_allclose(q.sum(axis=1), 1)
    np.testing.assert_allclose(q.sum(axis=0), n * shares / shares.sum(), rtol=1e-4)


@given(epsilon=st.floats(1e-9, 1e-3), seed=st.integers(0, 99))
def test_a_tiny_epsilon_does_not_overflow(epsilon, seed):
    log_q = log_assignment(np.random.default_rng(seed).uniform(-1, 1, (20, 4)), epsilon, 3)
    assert np.isfinite(log_q).all()
    np.testing.assert_allclose(np.exp(log_q).sum(axis=1), 1, rtol=1e-5)


def test_transport_splits_points_that_all_lie_near_one_prototype():
    angles = np.linspace(0.05, 0.6, 40)
    scores = np.stack([np.cos(angles), np.sin(angles)], axis=1)
    assert log_assignment(scores, 0.05, 0).argmax(axis=1).tolist() == [0] * 40
    assert abs(log_assignment(scores, 0.05, 50).argmax(axis=1).sum() - 20) <= 1


def test_prototypes_are_unit_means():
    result = prototypes(torch.tensor([[1.0, 0], [0, 1], [0, -1]]), torch.tensor([0, 0, 1]), 2)
    torch.testing.assert_close(result, torch.tensor([[0.5**0.5, 0.5**0.5], [0, -1]]))


def test_the_deficit_is_positive_where_the_label_loses():
    assert label_deficit(np.array([[3.0, 1, 0], [3, 1, 0]]), np.array([0, 2])).tolist() == [-2, 3]


def test_fde_weights_follow_the_formula():
    # Half of q = 1..9 lies above τ = 5, and below it w = 2(q − 1)/4 − 1.
    assert signed_weights(np.arange(1.0, 10), 0.5).tolist() == [-1, -0.5, 0, 0.5, 1, 1, 1, 1, 1]
    assert signed_weights(np.ones(4), 0.9).tolist() == [1] * 4
    assert signed_weights(np.array([0, 0, 0, 1.0]), 0.9).tolist() == [-1, -1, -1, 1]


def test_fde_density_is_that_of_the_nearest_trusted_sample():
    density = nearest_density(np.array([[1.0, 1]]), np.array([[0.0, 1], [5, 5]]))
    assert density[0] == pytest.approx(multivariate_normal([0, 1]).pdf([1, 1]))
    second = nearest_density(np.array([[1.0, 1]]), np.array([[0.0, 1], [5, 5]]), rank=2)
    assert np.log(second[0]) == pytest.approx(multivariate_normal([5, 5]).logpdf([1, 1]))


def test_fde_finds_a_cluster_without_trusted_samples():
    features = np.random.default_rng(0).normal(size=(210, 16)).astype(np.float32)
    features[:20] += 10
    density = class_densities(features, np.zeros(210, int), 200, 10, 100, 0)
    assert density[:20].max() < density[20:].min()


def test_unlearning_stops_once_the_prediction_differs():
    logits, labels = torch.tensor([[2.0, 0], [0, 2], [0, 2]]), torch.zeros(3, dtype=torch.long)
    assert signed_loss(logits, labels, torch.tensor([-1.0, -1, 1])).sign().tolist() == [-1, 0, 1]
