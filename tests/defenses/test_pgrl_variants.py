"""The procedures behind PGRL's names."""

from types import SimpleNamespace

import numpy as np
import pytest
import torch
import torch.nn.functional as F

import pgrl_mm
from pgrl_mm.defenses.pgrl import fde, trained
from pgrl_mm.defenses.pgrl.assigner import Assigner
from pgrl_mm.defenses.pgrl.defense import AuthorsPgrl, FdeOnly, PaperPgrl, Pgrl
from pgrl_mm.defenses.pgrl.step import Step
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
    Step(settings, trainer, network, np.random.default_rng(0), settings.verifies_labels)(trainer.batch(rows)).backward()
    return (-logits.grad[range(24), labels]).sign().tolist()


def test_lcv_masks_the_labels_that_disagree_and_nothing_else():
    assert rows_that_learn(Pgrl(strong_views=0), [1] * 12) == [0, 0] + [1] * 22
    assert rows_that_learn(FdeOnly(strong_views=0), [1] * 12) == [1] * 24
    assert rows_that_learn(Pgrl(strong_views=0), [-1, -1] + [1] * 10) == [0, 0, -1] + [1] * 21


def test_algorithm_1_has_no_term_for_the_trusted_samples():
    assert rows_that_learn(PaperPgrl(), [1] * 12) == [0, 0] + [1] * 10 + [0] * 12


def test_algorithm_1_keeps_the_length_of_its_prototypes():
    # The first class is spread wide, so its mean is short.
    trusted, labels = torch.tensor([[0.1, 0.995], [0.1, -0.995], [0.6, 0.8], [-1, 0]]), torch.tensor([0, 0, 1, 2])
    for variant, nearest in ((PaperPgrl, 1), (AuthorsPgrl, 0)):
        assign = Assigner(variant(transport=False), make_trainer())
        assert assign(torch.tensor([[[1.0, 0]]]), trusted, labels).argmax() == nearest


def test_weights_move_toward_fresh_ones_by_the_momentum_in_each_period(monkeypatch):
    trainer = make_trainer(per_class=1)
    procedure = trained.TrainedPgrl(Pgrl(momentum=0.25, fde_period=2, share_above=0.5), trainer, trainer.network("n"))
    monkeypatch.setattr(procedure, "_densities", lambda _: np.array([1.0, 2, 3]))
    procedure.start_weights()
    seen = []
    for number in range(6):
        procedure.update_weights(Epoch(number, 6, None), None)
        seen.append(trainer.state["weights"].tolist())
    # The fresh weights are −1, 1 and 1. None are computed after the last epoch.
    assert seen == [[weight, 1, 1] for weight in (1, 0.5, 0.5, 0.125, 0.125, 0.125)]


@pytest.fixture
def fits(monkeypatch):
    """The points of each UMAP fit, and how it starts."""
    seen = []
    monkeypatch.setattr(fde, "reduce_with_umap", lambda points, *rest: seen.append((points, rest[-1])) or points)
    return seen


def test_the_authors_code_gives_umap_each_class_of_the_training_pass_as_it_is(fits, monkeypatch):
    trainer = make_trainer(epochs=1)
    monkeypatch.setattr(trainer, "measure", None)
    AuthorsPgrl().fit(trainer)
    assert [(len(points), start) for points, start in fits] == [(24, "spectral")] * 3
    lengths = np.concatenate([np.linalg.norm(points, axis=1) for points, _ in fits])
    assert lengths.min() > 0 and lengths.std() > 0.01


def test_algorithm_1_gives_umap_all_sphere_vectors_at_once(fits):
    PaperPgrl().fit(make_trainer(epochs=1))
    ((points, _),) = fits
    assert points.shape == (72, 128)
    np.testing.assert_allclose(np.linalg.norm(points, axis=1), 1, rtol=1e-5)


def test_the_compilation_of_umap_is_announced_once(caplog):
    fde._compile_umap.cache_clear()
    for _ in range(2):
        fde.reduce_with_umap(np.random.default_rng(0).normal(size=(20, 4)).astype(np.float32), 2, 10, 0)
    assert caplog.text.count("Compiling UMAP for FDE, step 1") == 1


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
def test_on_frozen_features_each_head_removes_a_backdoor_and_names_the_settings_that_it_ignores(caplog):
    assert listen(defense="none").metrics["asr"] > 0.9
    for solver, ignored in (("ridge", "strong_views, warmup_steps."), ("gradient", "strong_views.")):
        run = listen(defense="pgrl", head_solver=solver, defense_settings={"strong_views": 3, "warmup_steps": 50})
        assert f"do not act on frozen features, and are ignored: {ignored}" in caplog.text
        assert run.metrics["asr"] <= 0.1 and run.metrics["tpr"] > 0.9 and run.metrics["acc"] > 0.95
