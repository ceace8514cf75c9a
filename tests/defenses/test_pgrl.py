from concurrent.futures import ThreadPoolExecutor
from threading import Barrier
from types import SimpleNamespace

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linear_sum_assignment, minimize
from scipy.special import xlogy
from scipy.stats import multivariate_normal

import pgrl_mm
from pgrl_mm.backbones import BACKBONES
from pgrl_mm.defenses.pgrl.algorithm import Algorithm1, nearest_density, signed_loss, signed_weights
from pgrl_mm.defenses.pgrl.defense import FdeOnly, Pgrl
from pgrl_mm.defenses.pgrl.features import channel_peaks, class_parts, reduce_with_umap
from pgrl_mm.defenses.pgrl.frozen import lessons
from pgrl_mm.defenses.pgrl.groups import (
    completed,
    find_groups,
    sample_odds,
    stretched,
    untrusted_clusters,
    verify_labels,
)
from pgrl_mm.defenses.pgrl.lcv import label_deficit
from pgrl_mm.defenses.pgrl.sinkhorn import RunningMasses, log_assignment
from pgrl_mm.networks.frozen import tensor_of
from pgrl_mm.networks.network import Network, build_backbone
from pgrl_mm.training.cluster import Cluster
from pgrl_mm.training.trainer import Epoch
from tests.helpers import arrays, make_trainer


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


@pytest.mark.parametrize("iterations", [0, 1, 3])
def test_a_stream_without_memory_is_plain_sinkhorn_for_each_view(iterations):
    masses, shares = np.full((iterations, 2, 4), -np.inf), np.array([1, 2, 3, 4])
    for views in np.random.default_rng(0).uniform(-1, 1, (2, 2, 20, 4)):
        expected = [log_assignment(scores, 0.05, iterations, shares) for scores in views]
        running = RunningMasses(masses, 0, Cluster())
        np.testing.assert_allclose(log_assignment(views, 0.05, iterations, shares, running), expected, atol=1e-9)


def assigner(classes, batch_size, cluster=None, **settings):
    y = np.repeat(np.arange(classes), 10)
    pool = SimpleNamespace(y=y, classes=classes, trusted=np.arange(len(y)), untrusted_count=0)
    trainer = SimpleNamespace(pool=pool, batch_size=batch_size, cluster=cluster or Cluster(), state={}, tally=list)
    lcv = Algorithm1(Pgrl(**settings), trainer, None)
    return lambda batch, trusted, labels: lcv.assignment(batch.numpy(), lcv.prototypes(trusted.numpy(), labels.numpy()))


def around_their_axes(labels, classes, noise):
    return F.normalize(F.one_hot(labels, classes) + noise * torch.randn(len(labels), classes), dim=1)


def rejected_share(classes, batch_size, trusted_noise=0.0, **settings):
    """Of correct labels in well separated classes, after the first 20 steps."""
    torch.manual_seed(0)
    assign, each, rejected = assigner(classes, batch_size, **settings), torch.arange(classes), []
    for labels in torch.randint(classes, (80, batch_size)):
        samples = around_their_axes(labels, classes, 0.1)
        q = assign(samples[None], around_their_axes(each, classes, trusted_noise), each)
        rejected.append(q.argmax(axis=1) != labels.numpy())
    return np.mean(rejected[20:])


@pytest.mark.parametrize(("classes", "batch_size"), [(10, 4), (10, 16), (35, 32), (100, 128)])
def test_correct_labels_pass_however_few_samples_of_a_class_a_batch_holds(classes, batch_size):
    assert rejected_share(classes, batch_size, transport_per_class=0) > 0.03
    assert rejected_share(classes, batch_size) < 0.005


def test_a_prototype_is_steady_with_one_noisy_trusted_sample_a_step():
    assert rejected_share(35, 128, trusted_noise=0.3) < 0.005


def test_a_stream_of_small_batches_still_splits_points_near_one_prototype():
    angles = np.random.default_rng(0).uniform(0.05, 0.6, (100, 4))
    batches = torch.from_numpy(np.stack([np.cos(angles), np.sin(angles)], axis=2))
    assign = assigner(2, 4)
    chosen = [assign(batch[None], torch.eye(2), torch.arange(2)).argmax(axis=1) for batch in batches]
    assert np.mean(chosen) == pytest.approx(0.5, abs=0.1)


def test_ranks_that_share_a_batch_assign_it_as_one_process_does():
    torch.manual_seed(0)
    batches, each = F.normalize(torch.randn(3, 2, 8, 5), dim=3), torch.arange(5)
    barrier, parts = Barrier(2, timeout=10), {}

    def run(rank):
        def total(array):
            parts[rank] = array
            barrier.wait()
            result = parts[0] + parts[1]
            barrier.wait()
            return result

        assign = assigner(5, 8, SimpleNamespace(rank=rank, size=2, total=total))
        return [assign(batch[:, rank::2], torch.eye(5), each) for batch in batches]

    alone = assigner(5, 8)
    whole = np.array([alone(batch, torch.eye(5), each) for batch in batches])
    with ThreadPoolExecutor(2) as threads:
        for rank, q in enumerate(threads.map(run, range(2))):
            np.testing.assert_allclose(q, whole[:, rank::2], atol=1e-5)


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


def densities(features, untrusted, epochs=50):
    return nearest_density(*np.split(reduce_with_umap(features, 10, epochs, 0), [untrusted]))


def test_fde_finds_a_cluster_without_trusted_samples():
    features = np.random.default_rng(0).normal(size=(210, 16)).astype(np.float32)
    features[:20, 0] += 10
    features[20:, 1] += 10
    density = densities(features, 200, epochs=100)
    assert density[:20].max() < density[20:].min()


@pytest.mark.parametrize("poisoned", [20, 120])
def test_fde_finds_a_trigger_that_content_drowns_in_frozen_features(poisoned):
    rng = np.random.default_rng(0)
    features = (rng.normal(size=(810, 200)) * np.where(np.arange(200) < 8, 14, 0.5)).astype(np.float32)
    features[:poisoned, -1] += 16
    labels, part, trusted = np.r_[np.arange(800) // 200, np.zeros(10, int)], np.arange(200), np.arange(800, 810)
    plain, density = (
        densities(x, 200) for x in (features[np.r_[part, trusted]], stretched([features], labels, part, trusted))
    )
    assert np.quantile(density[:poisoned], 0.9) < np.quantile(density[poisoned:], 0.1)
    assert np.quantile(plain[:poisoned], 0.9) > np.quantile(plain[poisoned:], 0.1)


def test_lcv_on_fixed_points_rejects_poison_that_backs_itself_up_and_keeps_hard_samples():
    rng = np.random.default_rng(0)
    truth = np.arange(1040) % 4
    points = (rng.normal(size=(1040, 30)) + 3 * np.eye(30)[truth]).astype(np.float32)
    poison = np.flatnonzero(truth[:80] != 0)
    points[poison, :4] /= 3  # the trigger hides the content, so some false labels agree by chance
    points[poison, -1] += 8
    labels = truth.copy()
    labels[poison] = 0
    rejected = verify_labels(points, labels, 1000, Pgrl()) > 0
    hard = np.delete(points[:1000, :4].argmax(axis=1) != truth[:1000], poison)
    assert rejected[poison].mean() > 0.95
    assert np.delete(rejected, poison).mean() < hard.mean() / 2


def frozen_suspects(change):
    """Among four classes of 150 untrusted and 10 trusted samples, after `change` to their features and texture."""
    rng, labels = np.random.default_rng(0), np.arange(640) % 4
    points, texture = rng.normal(size=(640, 40)) + 5 * np.eye(40)[labels], rng.normal(size=(640, 20))
    change(points, texture, labels)
    spaces = [points.astype(np.float32), texture.astype(np.float32)]
    return sample_odds(find_groups(spaces, labels, 600, Pgrl(), 0), 600) > Pgrl().least_odds


def test_the_frozen_variant_leaves_out_no_fixed_share_of_clean_data():
    assert not frozen_suspects(lambda *_: None).any()


@pytest.mark.parametrize("poison", [np.arange(1, 360, 4), np.arange(0, 360, 4)], ids=["false labels", "true labels"])
def test_the_frozen_variant_leaves_out_all_the_poison_though_it_is_over_a_tenth_of_the_data(poison):
    def plant(points, texture, labels):
        points[poison, -1] += 10
        texture[poison, -1] += 10
        labels[poison] = 0

    assert np.array_equal(np.flatnonzero(frozen_suspects(plant)), poison)


def test_the_frozen_variant_keeps_a_tight_subgroup_that_no_trusted_sample_covers():
    def add_subgroup(points, texture, labels):
        rows = np.arange(0, 80, 4)
        points[rows] = 0.2 * points[rows] + 6 * np.eye(40)[-1]

    assert not frozen_suspects(add_subgroup).any()


def test_the_frozen_variant_unlearns_the_surest_suspects_and_leaves_out_the_others():
    labels = np.arange(90) % 3
    points, odds = 4 * np.eye(3, dtype=np.float32)[labels], np.r_[9, 9, -1, np.full(87, -np.inf)]
    points[0], points[1] = (0, 0, 4), (2, 4, 0)  # a false label, and a true one
    rows, targets = lessons(points, labels, odds, Pgrl())
    assert rows.tolist() == [0, 1, *range(3, 90)]
    assert targets[:2].argmax(axis=1).tolist() == [2, 0] and not targets[[0, 1], [0, 1]].any()
    assert np.array_equal(targets[3:], np.eye(3)[labels[3:]])


def test_a_group_is_completed_unless_a_trusted_sample_falls_into_it():
    points = np.random.default_rng(0).normal(size=(110, 5)).astype(np.float32)
    points[:30, 0] += 12
    part = (np.arange(110) < 15)[:, None]
    assert max(mask.sum() for mask in untrusted_clusters(points, 100, 1)) == 30
    assert [np.flatnonzero(members).tolist() for members, _ in completed(points, part, 100, 1)] == [list(range(30))]
    points[-1, 0] += 12
    assert [len(list(completed(points, part, 100, rank))) for rank in (1, 2)] == [0, 1]
    assert not list(completed(points, part & False, 100, 1))


def test_a_large_class_is_reduced_in_parts_that_each_hold_its_trusted_samples():
    labels = np.r_[np.zeros(9000, int), np.ones(50, int), 0, 1, 0]
    parts = list(class_parts(labels, 9050, seed=0))
    assert [(len(part), trusted.tolist()) for part, trusted in parts] == [(3000, [9050, 9052])] * 3 + [(50, [9051])]
    assert sorted(np.concatenate([part for part, _ in parts])) == list(range(9050))


def test_fde_sees_a_brief_sound_alike_wherever_it_lies():
    trainer = make_trainer("audio")
    views = torch.zeros(3, 96, trainer.pool.x.shape[2])
    views[1, 32:35, 20] = views[2, 48:51, 20] = 5
    network = Network(
        trainer.pool.modality, build_backbone(BACKBONES.load("tc-resnet"), views.shape[1:]), 3, None, False
    )
    without, early, late = channel_peaks(network, views)
    assert (early - late).norm() < 0.1 * (early - without).norm()
    assert early.norm().item() == pytest.approx(1)


def test_a_trusted_sample_counts_as_much_as_one_view_of_any_other():
    trainer = make_trainer()
    trainer.state["weights"] = np.full(60, 0.5)

    def undecided(views):
        count = sum(len(tensor_of(view)) for view in views)
        return SimpleNamespace(embedding=torch.ones(count, 4) / 2, logits=torch.zeros(count, 3))

    network = SimpleNamespace(train_on_all=undecided, passes_are_cheap=True, training_view="weak")
    loss = Algorithm1(FdeOnly(strong_views=1), trainer, network).loss(
        Epoch(0, 1, np.random.default_rng(0)), trainer.batch(np.arange(10))
    )
    # Two views of 10 samples at half weight, and 12 trusted samples.
    assert loss.item() == pytest.approx(np.log(3) * (20 * 0.5 + 12) / 32)


def test_unlearning_stops_once_the_prediction_differs():
    logits, labels = torch.tensor([[2.0, 0], [0, 2], [0, 2]]), torch.zeros(3, dtype=torch.long)
    assert signed_loss(logits, labels, torch.tensor([-1.0, -1, 1])).sign().tolist() == [-1, 0, 1]


@pytest.mark.parametrize("case", ["digits", "synthetic tones"])
def test_the_default_settings_remove_a_backdoor(case):
    data = {"modality": "image", "attack": "pattern"}
    if case != "digits":
        data = {"data": arrays("audio", 200), "test": arrays("audio", 30, 1), "sample_rate": 8000, "attack": "tone"}
    none, pgrl = (pgrl_mm.train(**data, epochs=12, seed=104, defense=name).metrics for name in ("none", "pgrl"))
    assert none["asr"] > 0.9
    assert pgrl["asr"] <= 0.05
    assert pgrl["tpr"] > 0.9
    assert pgrl["acc"] > none["acc"] - 0.03


def test_fde_sees_a_trigger_that_the_deep_layers_have_forgotten():
    trainer = make_trainer()
    network, view = trainer.network("main"), trainer.batch(np.arange(4)).view("plain")
    last_kernel = [parameter for parameter in network.parameters if parameter.ndim == 4][-1]
    last_kernel.data.zero_()
    marked = view.clone()
    marked[:, :4, :4] = 2
    torch.testing.assert_close(channel_peaks(network, marked, False), channel_peaks(network, view, False))
    moved = channel_peaks(network, marked) - channel_peaks(network, view)
    assert moved.norm(dim=1).min() > 0.05
