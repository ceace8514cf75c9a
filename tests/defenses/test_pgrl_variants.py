"""The procedures behind PGRL's names."""

from types import SimpleNamespace

import numpy as np
import pytest
import torch
import torch.nn.functional as F

import pgrl_mm
from pgrl_mm.defenses.pgrl import algorithm
from pgrl_mm.defenses.pgrl.algorithm import Algorithm1
from pgrl_mm.defenses.pgrl.defense import AuthorsPgrl, FdeOnly, PaperPgrl, Pgrl
from pgrl_mm.defenses.pgrl.groups import Group, Signs
from pgrl_mm.defenses.pgrl.readmission import WithReadmission, planted_samples
from pgrl_mm.reporting.variants import variant_of
from pgrl_mm.runs.stored import StoredRun
from pgrl_mm.training.trainer import Epoch
from tests.helpers import arrays, make_trainer


def rows_that_learn(settings, weights):
    """Of 12 untrusted samples, of which the first two have swapped places, and of the 12 trusted ones."""
    trainer = make_trainer(per_class=4)
    trainer.state["weights"] = np.array(weights, float)
    rows = np.r_[0, 4, 1:4, 5:12]
    labels = torch.from_numpy(np.r_[trainer.pool.y[rows], trainer.pool.y[trainer.pool.trusted]])
    embedding = F.one_hot(labels, 3).float()[[1, 0, *range(2, 24)]]
    logits = F.one_hot(labels, 3).float().requires_grad_()
    network = SimpleNamespace(
        train_on_all=lambda _: SimpleNamespace(embedding=embedding, logits=logits),
        passes_are_cheap=True,
        training_view="weak",
    )
    Algorithm1(settings, trainer, network).loss(Epoch(0, 1, np.random.default_rng(0)), trainer.batch(rows)).backward()
    return (-logits.grad[range(24), labels]).sign().tolist()


def test_lcv_masks_the_labels_that_disagree_and_nothing_else():
    assert rows_that_learn(Pgrl(strong_views=0), [1] * 12) == [0, 0] + [1] * 22
    assert rows_that_learn(FdeOnly(strong_views=0), [1] * 12) == [1] * 24
    assert rows_that_learn(Pgrl(strong_views=0), [-1, -1] + [1] * 10) == [0, 0, -1] + [1] * 21


def test_algorithm_1_has_no_term_for_the_trusted_samples():
    assert rows_that_learn(PaperPgrl(), [1] * 12) == [0, 0] + [1] * 10 + [0] * 12


def test_algorithm_1_keeps_the_length_of_its_prototypes():
    # The first class is spread wide, so its mean is short.
    trusted, labels = np.array([[0.1, 0.995], [0.1, -0.995], [0.6, 0.8], [-1, 0]]), np.array([0, 0, 1, 2])
    for variant, nearest in ((PaperPgrl, 1), (AuthorsPgrl, 0)):
        lcv = Algorithm1(variant(transport=False), make_trainer(), None)
        assert lcv.assignment(np.array([[[1.0, 0]]]), lcv.prototypes(trusted, labels)).argmax() == nearest


def test_weights_move_toward_fresh_ones_by_the_momentum_in_each_period(monkeypatch):
    trainer, seen = make_trainer(per_class=1, epochs=6), []
    monkeypatch.setattr(Algorithm1, "densities", lambda self: seen.append(self.weights[0]) or np.array([1.0, 2, 3]))
    Pgrl(momentum=0.25, fde_period=2, share_above=0.5, warmup_steps=0, readmit_after=1).fit(trainer)
    # The fresh weights are −1, 1 and 1. None are computed after the last epoch.
    assert (seen, trainer.state["weights"].tolist()) == ([1, 0.5], [0.125, 1, 1])


def test_the_last_stage_unlearns_what_is_planted_and_readmits_what_only_lcv_rejected(monkeypatch):
    trainer, seen = make_trainer(epochs=3), []

    def reject_all(self, epoch, _):
        seen.append(epoch.number)
        trainer.state["deficit"], self.weights[1:3] = np.ones(60), (-0.5, 0.2)

    monkeypatch.setattr(Algorithm1, "train_epoch", reject_all)
    monkeypatch.setattr(WithReadmission, "_review", lambda _: np.arange(60) == 0)
    suspect = Pgrl(warmup_steps=0).fit(trainer).verdicts.suspect
    assert (seen, trainer.state["weights"].tolist()) == ([0], [-1, 0] + [1] * 58)
    assert np.flatnonzero(suspect).tolist() == [0, 1]


def test_the_review_takes_the_sharpest_of_overlapping_groups_and_no_blurred_one_with_true_labels():
    def group(start, stop, separation, contradicted):
        return Group(np.arange(start, stop), Signs(contradicted, -5, 0, 0, 1, separation, 0.3))

    groups = [group(0, 6, 0.9, 1), group(0, 4, 0.99, 1), group(6, 9, 0.7, 0.5), group(9, 12, 0.7, 1)]
    assert np.flatnonzero(planted_samples(groups, 12, -1.5)).tolist() == [0, 1, 2, 3, 9, 10, 11]
    # Whatever the odds, a sharp group with false labels counts, and one with true labels does not.
    assert np.flatnonzero(planted_samples([*groups, group(6, 9, 0.99, 0)], 12, 99)).tolist() == [0, 1, 2, 3]


@pytest.fixture
def fits(monkeypatch):
    """The points of each UMAP fit, and how it starts."""
    seen = []
    monkeypatch.setattr(algorithm, "reduce_with_umap", lambda points, *rest: seen.append((points, rest[-1])) or points)
    return seen


def test_the_authors_code_gives_umap_each_class_of_the_training_pass_as_it_is(fits, monkeypatch):
    trainer = make_trainer(epochs=1)
    monkeypatch.setattr(trainer, "measure", None)
    AuthorsPgrl().fit(trainer)
    assert [(len(points), start) for points, start in fits] == [(24, "spectral")] * 3
    lengths = np.concatenate([np.linalg.norm(points, axis=1) for points, _ in fits])
    assert lengths.min() > 0 and lengths.std() > 0.01


def test_one_trusted_sample_amid_the_poison_does_not_vouch_for_it(monkeypatch):
    def layout(features, *_):
        """Of a class: five poisoned samples, fifteen benign ones, and four trusted ones."""
        return 8.0 * np.isin(np.arange(len(features)), [0, 1, 2, 3, 4, 20])[:, None]

    monkeypatch.setattr(algorithm, "reduce_with_umap", layout)
    trainer = make_trainer()
    for settings, far in ((Pgrl(), 15), (Pgrl(trusted_rank=1), 0)):
        assert (Algorithm1(settings, trainer, trainer.network("main")).densities() < 1e-6).sum() == far


def test_algorithm_1_gives_umap_all_sphere_vectors_at_once(fits):
    PaperPgrl().fit(make_trainer(epochs=1))
    ((points, _),) = fits
    assert points.shape == (72, 128)
    np.testing.assert_allclose(np.linalg.norm(points, axis=1), 1, rtol=1e-5)


def listen(**settings):
    data = {"data": arrays("audio", 60), "test": arrays("audio", 20, seed=1), "sample_rate": 8000}
    return pgrl_mm.train(**data, attack="tone", poison_rate=0.1, seed=100, **settings)


@pytest.fixture(scope="module")
def undefended(tmp_path_factory):
    return listen(defense="none", epochs=10, out=tmp_path_factory.mktemp("undefended")).metrics


@pytest.mark.parametrize("name", ["pgrl-paper", "pgrl-authors", "lcv", "fde"])
def test_each_variant_removes_a_backdoor(name, undefended):
    metrics = listen(defense=name, epochs=10, defense_settings={"umap_epochs": 50, "warmup_steps": 30}).metrics
    assert metrics["asr"] <= 0.1 < 0.9 <= undefended["asr"]
    assert metrics["acc"] >= undefended["acc"] - 0.05


@pytest.mark.hub
@pytest.mark.parametrize(("name", "variant"), [("pgrl", "frozen"), ("pgrl-authors", "trained")])
def test_the_variant_that_tables_name_is_the_one_that_ran_on_frozen_features(name, variant):
    run = listen(defense=name, backbone="whisper-tiny", epochs=1, defense_settings={"umap_epochs": 10})
    assert variant_of(StoredRun(run.path).settings) == variant
    assert ("warm-up" in (run.path / "history.csv").read_text()) == (variant == "trained")


@pytest.mark.hub
def test_the_frozen_variant_removes_a_backdoor_and_names_the_settings_that_it_ignores(caplog):
    assert listen(defense="none").metrics["asr"] > 0.9
    metrics = listen(defense="pgrl", defense_settings={"strong_views": 3, "warmup_steps": 70}).metrics
    assert "do not act on this network, and are ignored: warmup_steps, strong_views." in caplog.text
    assert metrics["asr"] <= 0.1 and metrics["tpr"] > 0.9 and metrics["acc"] > 0.95
