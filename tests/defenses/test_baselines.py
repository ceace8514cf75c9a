"""Each baseline's defining behaviour."""

import numpy as np
import pytest
import torch

from pgrl_mm.defenses.baselines import abl, asd, cbd, contrastive, dbd, ebd, esti, parts, pipd, vab
from pgrl_mm.training.trainer import Epoch
from tests.helpers import make_trainer, same_weights, samples


def snapshots(trainer, monkeypatch, take):
    """Call `take` after each epoch, and collect the results by stage."""
    taken, save = {}, trainer._save
    monkeypatch.setattr(trainer, "_save", lambda: (save(), taken.update({trainer.history[-1]["stage"]: take()})))
    return taken


def test_symmetric_cross_entropy_has_the_published_constants():
    loss = parts.symmetric_cross_entropy(torch.tensor([[0.25, 0.75]]).log(), torch.tensor([0]))
    assert loss.item() == pytest.approx(0.1 * np.log(4) + 9.2103 * 0.75, abs=1e-3)


def test_contrastive_loss_matches_a_worked_case():
    embeddings = torch.eye(2).repeat(2, 1)
    loss = contrastive.contrastive_loss(embeddings, torch.eye(2, dtype=torch.bool).repeat(1, 2), 0.5)
    assert loss.item() == pytest.approx(-np.log(np.e**2 / (np.e**2 + 2)))


def test_abl_ascends_below_its_floor():
    loss = torch.tensor([0.2, 0.9], requires_grad=True)
    assert torch.autograd.grad(abl.flooded(loss, 0.5).sum(), loss)[0].tolist() == [-1, 1]


@pytest.mark.parametrize(
    ("epochs", "steps_per_epoch", "expected"), [(70, 391, 10), (8, 157, 2), (12, 49, 7), (30, 4, 10), (3, 4, 3)]
)
def test_abl_isolates_for_longer_on_small_data(epochs, steps_per_epoch, expected):
    assert abl.isolation_epochs(epochs, steps_per_epoch) == expected


def test_abl_isolates_the_lowest_losses_and_unlearns_them(monkeypatch):
    trainer = make_trainer(epochs=4)

    def isolated_loss():
        if "losses" not in trainer.state:
            return None
        batch = trainer.batch(np.argsort(trainer.state["losses"])[:30])
        return parts.supervised(trainer._trainables["main"], "plain")(batch).item()

    losses = snapshots(trainer, monkeypatch, isolated_loss)
    suspect = abl.Abl(isolated_share=0.5, unlearning_rate=0.01).fit(trainer).verdicts.suspect
    assert set(np.flatnonzero(suspect)) == set(np.argsort(trainer.state["losses"], kind="stable")[:30])
    assert losses["unlearn"] > losses["fine-tune"]


def test_asd_grows_its_pool_by_class_then_splits_in_half_without_touching_the_model():
    trainer, defense = make_trainer(), asd.Asd(growth=2)
    network, clone = trainer.network("main"), trainer.network("clone")
    before = {name: array.copy() for name, array in network.to_arrays().items()}
    splits = {
        n: defense.split(trainer, Epoch(n, 120, np.random.default_rng(0)), network, clone) for n in (4, 10, 60, 90)
    }
    assert not splits[4][0].any()
    assert np.bincount(trainer.pool.y[:60][splits[10][0]]).tolist() == [4, 4, 4]
    assert splits[60][0].sum() == splits[90][0].sum() == 30
    drop = parts.sample_losses(trainer, network) - parts.sample_losses(trainer, clone)
    assert not splits[90][0][drop.argmax()]
    assert all(np.array_equal(array, before[name]) for name, array in network.to_arrays().items())


def test_mixmatch_ignores_the_labels_of_unlabelled_samples():
    trainer, losses = make_trainer(), []
    network = trainer.network("main")
    for shift in (0, 1):
        labelled, others = trainer.batch(np.arange(0, 60, 6)), trainer.batch(np.arange(1, 60, 6))
        others.y = (others.y + shift) % 3
        torch.manual_seed(0)
        losses.append(asd.Asd().mixmatch_loss(network, labelled, others, 3, 1.0).item())
    assert losses[0] == losses[1] > 0


def test_cbd_ignores_what_only_the_auxiliary_model_fits(monkeypatch):
    weights = cbd.sample_weights(torch.tensor([1e-6, 2, 2]), torch.tensor([2.0, 2, 2]))
    torch.testing.assert_close(weights, torch.tensor([0, 1.5, 1.5]), atol=1e-4, rtol=0)
    signs = torch.tensor([[1.0], [-1], [1], [-1]])
    assert [cbd.dependence(lambda pair: pair.prod(dim=1), signs, own) for own in (signs, signs.abs())] == [2, 0]
    trainer = make_trainer()
    auxiliary = snapshots(trainer, monkeypatch, lambda: trainer._trainables["auxiliary"].backbone.get_weights())
    cbd.Cbd(dependence_weight=0.01).fit(trainer)
    assert all(map(np.array_equal, auxiliary["auxiliary"], auxiliary["train"]))


def test_pipd_finds_a_planted_channel_and_only_shrinks_its_flags():
    rng = np.random.default_rng(0)
    peaks, losses = rng.random((200, 20)), rng.random(200) + 0.1
    peaks[:30, 13] += 5
    losses[:30] = np.r_[np.zeros(3), np.full(26, 0.2), 9]
    assert 13 in pipd.telling_channels(peaks, [10, 10], losses == 0, np.arange(200) >= 30, 0.04)
    first, last = (pipd.Pipd(rounds=rounds).refine(peaks, [10, 10], losses)[0] > 0 for rounds in (1, 5))
    assert np.flatnonzero(last).tolist() == list(range(29))
    assert (first >= last).all()


def test_pipds_break_matches_a_brute_force_search():
    values = np.random.default_rng(0).gamma(2, size=40)
    best = min(
        np.sort(values)[1:],
        key=lambda cut: sum(len(g) * g.var() for g in (values[values < cut], values[values >= cut])),
    )
    assert pipd.natural_break(values) == best


def test_esti_splits_at_the_valley_and_survives_a_single_mode():
    losses = np.random.default_rng(0).normal(np.repeat([1, 8], 500), 0.3)
    assert 2 < esti.density_threshold(losses, "first valley") < 7
    assert esti.poison_pool(losses, 2).tolist() == [True] * 500 + [False] * 500
    assert esti.poison_pool(losses, 3).tolist() == [False] * 500 + [True] * 500
    assert esti.density_threshold(np.ones(9), "last peak") == 1


def test_esti_gives_decoys_wrong_labels_and_only_poison_the_trap():
    trainer = make_trainer()
    given, pools = trainer.pool.y, dict.fromkeys(range(1, 11), np.arange(60) < 10)
    rows, labels, augmented = esti.Esti().training_set(trainer, 6, pools)
    assert len(rows) == 10 + 35
    assert np.array_equal(labels[rows] != given[rows], rows >= 10)
    assert np.array_equal(augmented[rows], rows >= 10)
    assert np.flatnonzero(esti.Esti().training_set(trainer, 8, pools)[1] == 3).tolist() == list(range(10))


def test_esti_raises_the_rate_of_a_shortened_stage_and_keeps_the_published_one_otherwise():
    published = esti.Esti(seed_steps=1250)
    assert all(published.relative_rate(n, stage.epochs) == stage.rate for n, stage in esti.STAGES.items())
    assert [published.relative_rate(5, epochs) for epochs in (200, 2)] == [0.01, 0.5]
    assert published.relative_rate(4, 2) == 1
    assert esti.Esti(seed_steps=250).relative_rate(1, 1) == 0.5


def test_dbd_learns_features_without_labels():
    backbones = []
    for shift in (0, 1):
        train = samples("image")
        train.y[:] = np.roll(train.y, 7 * shift)
        trainer = make_trainer(train=train)
        network = trainer.network("main")
        contrastive.train_encoder(trainer, network, 1, contrastive.own_views, 0.5)
        backbones.append(network.backbone)
    assert same_weights(*backbones)


def test_dbd_freezes_the_encoder_for_the_head_and_flags_the_high_loss_half(monkeypatch):
    trainer = make_trainer()
    kernels = snapshots(trainer, monkeypatch, lambda: trainer._trainables["main"].parameters[0].detach().clone())
    verdicts = dbd.Dbd().fit(trainer).verdicts
    assert torch.equal(kernels["contrastive"], kernels["linear"])
    assert not torch.equal(kernels["linear"], kernels["mixmatch"])
    assert verdicts.suspect.sum() == 30
    assert verdicts.score[verdicts.suspect].min() >= verdicts.score[~verdicts.suspect].max()


def test_ebd_groups_by_sensitivity_and_trusts_only_clean_anchors():
    trainer, defense = make_trainer(), ebd.Ebd()
    network, batch = trainer.network("main"), trainer.batch(np.array([0, 1, 20]))
    assert not ebd.sensitivity(network, batch, "plain").any()
    assert ebd.sensitivity(network, batch).all()
    assert np.bincount(defense.group(np.arange(100.0))).tolist() == [20, 75, 5]
    groups = np.array([ebd.CLEAN] + [ebd.POISONED] * 71)
    assert ebd.positives(batch, groups)[:2].int().tolist() == [[1, 1, 0, 1, 1, 0], [0, 1, 0, 0, 1, 0]]
    only_poison = defense.head_loss(torch.zeros(2, 2), torch.tensor([0, 1]), torch.full((2,), ebd.POISONED))
    assert only_poison.item() == pytest.approx(-0.001 * np.log(2))


def test_ebd_compares_the_directions_of_the_class_means():
    similarity = ebd.class_similarity(torch.tensor([[1.0, 0], [0, 1], [0, -3]]), torch.tensor([0, 0, 1]), 2)
    assert similarity.item() == pytest.approx(-(0.5**0.5) / 2)


def test_ebd_fits_its_head_on_the_official_schedule_however_short_the_run():
    trainer = make_trainer(epochs=1)
    ebd.Ebd().fit(trainer)
    (optimizer,) = trainer._optimizers["linear"]._parts
    assert (type(optimizer), optimizer.defaults["lr"]) == (torch.optim.SGD, 5)
    assert sum(row["stage"] == "linear" for row in trainer.history) == 10


def test_vab_mixes_only_where_the_network_looks_and_suppresses_the_victims_belief():
    torch.manual_seed(0)
    x, focus = torch.randn(6, 4, 4, 3), torch.zeros(6, 4, 4, 1)
    focus[:, :2] = 1
    mixed, targets = vab.attention_mix(x, torch.eye(6), focus, 0.1)
    assert torch.equal(mixed[:, 2:], x[:, 2:])
    assert not torch.equal(mixed[:, :2], x[:, :2])
    torch.testing.assert_close(targets.sum(dim=1), torch.ones(6))
    assert vab.suppress(torch.eye(2)[:1], torch.tensor([[60.0, 0]]), 3).max() < 1e-6


def test_vabs_victim_sees_only_confident_samples_after_its_first_pass(monkeypatch):
    trainer, passes = make_trainer(), []
    run = trainer.run

    def spy(epoch, optimizer, rows, loss):
        if optimizer is trainer._optimizers["victim"] and "entropy" in trainer.state:
            passes.append(trainer.state["entropy"][rows].max() <= np.delete(trainer.state["entropy"], rows).min())
        run(epoch, optimizer, rows, loss)

    monkeypatch.setattr(trainer, "run", spy)
    vab.Vab().fit(trainer)
    assert passes == [True] * 4


def test_dbd_can_keep_the_better_half_of_every_class():
    trainer = make_trainer()
    verdicts, labels = dbd.Dbd(by_class=True).fit(trainer).verdicts, trainer.pool.y[trainer.pool.untrusted]
    for label in range(3):
        scores, suspect = verdicts.score[labels == label], verdicts.suspect[labels == label]
        assert suspect.sum() == 10
        assert scores[suspect].min() >= scores[~suspect].max()
