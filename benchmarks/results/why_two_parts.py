"""PGRL's explanatory figure: how poison shows in an undefended network's loss and in its features.

Usage: python -m benchmarks.results.why_two_parts DATA OUT, where DATA holds cifar10/ and speech_commands/
"""

import sys
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch.nn.functional as F
from matplotlib.figure import Figure
from sklearn.metrics import roc_auc_score, silhouette_score
from sklearn.preprocessing import normalize
from torch import Tensor

from pgrl_mm.attacks.backdoor import POISON, ROLE_NAMES
from pgrl_mm.attacks.simulation import load_and_poison
from pgrl_mm.backbones import BACKBONES
from pgrl_mm.data.dataset import plan_dataset
from pgrl_mm.defenses.pgrl.features import reduce_with_umap
from pgrl_mm.evaluation.inference import Classifier
from pgrl_mm.evaluation.metrics import model_metrics
from pgrl_mm.modalities.lookup import modality_for
from pgrl_mm.settings import Settings
from pgrl_mm.text import write_table
from pgrl_mm.training.budget import resolve_budget
from pgrl_mm.training.cluster import Cluster
from pgrl_mm.training.plain import smoothed_cross_entropy
from pgrl_mm.training.pool import Batch, Pool
from pgrl_mm.training.trainer import Trainer
from pgrl_mm.workflows.configure import gather_settings
from pgrl_mm.workflows.evaluate import triggered_tests

RECIPES = Path(__file__).parents[2] / "datasets"
# Of each pair of attacks, the second adds cover samples.
CASES = {"cifar10": ("pattern", "adap-blend"), "speech-commands": ("ultrasonic", "adap-tone")}
COLOURS = ("tab:blue", "tab:red", "tab:green")
SEED = 10


@dataclass
class Observed:
    roles: np.ndarray
    losses: np.ndarray  # by epoch and sample
    features: np.ndarray  # of the samples that are labelled as the target
    is_poison: np.ndarray  # for each of those
    metrics: dict[str, Any]


def observe(settings: Settings) -> Observed:
    plan = plan_dataset(settings)
    simulation = load_and_poison(plan, settings)
    data, modality = simulation.dataset, modality_for(simulation.dataset.form)
    settings = resolve_budget(settings, modality, len(data.train))
    rows = np.flatnonzero(data.verified_labels < 0)
    pool, roles = Pool.build(modality, len(data.classes), data.train, rows, data.trusted), simulation.roles[rows]
    with closing(Trainer(pool, BACKBONES.load(str(settings.backbone)), settings, Cluster())) as trainer:
        network, losses = trainer.network("main"), np.zeros((trainer.epochs, len(pool.y)))
        optimizer = trainer.optimizer("train", network.parameters)
        for epoch in trainer.stage("train", trainer.epochs):

            def loss(batch: Batch, record: np.ndarray = losses[epoch.number]) -> Tensor:
                logits = network(batch.view()).logits
                record[batch.rows] = F.cross_entropy(logits.detach(), batch.y, reduction="none").numpy()
                return smoothed_cross_entropy(logits, batch.y).mean()

            trainer.run(epoch, optimizer, pool.everything, loss)
        target = np.flatnonzero(pool.y[pool.untrusted] == simulation.backdoors[0].target)
        features = normalize(trainer.features(network, target))
    triggered = triggered_tests(simulation.backdoors, data.test, plan.source, data.form, data.classes)
    metrics = model_metrics(Classifier(network.deployable(), data.form), data.classes, data.test, triggered)
    return Observed(roles, losses[:, pool.untrusted], features, roles[target] == POISON, metrics)


def summarize(seen: Observed) -> dict[str, float]:
    """An AUC near 1 means that the poison's loss is the higher one, and near 0 the lower one."""
    figures = {
        "acc": seen.metrics["acc"],
        "asr": seen.metrics["asr"],
        "loss_auc_epoch_1": roc_auc_score(seen.roles == POISON, seen.losses[0]),
        "loss_auc_epoch_2": roc_auc_score(seen.roles == POISON, seen.losses[1]),
        "silhouette": silhouette_score(seen.features, seen.is_poison),
    }
    return {name: round(float(value), 3) for name, value in figures.items()}


def draw_losses(axes: Any, seen: Observed) -> None:
    epochs = np.arange(len(seen.losses)) + 1
    for role in np.unique(seen.roles):
        low, median, high = np.quantile(seen.losses[:, seen.roles == role], (0.1, 0.5, 0.9), axis=1)
        axes.plot(epochs, median, color=COLOURS[role], label=ROLE_NAMES[role])
        axes.fill_between(epochs, low, high, color=COLOURS[role], alpha=0.2, linewidth=0)
    axes.set(xlabel="Epoch", ylabel="Loss: median, 10 to 90 %", yscale="log")
    axes.legend()


def draw_features(axes: Any, seen: Observed) -> None:
    points = reduce_with_umap(seen.features, 2, 200, SEED)
    axes.scatter(*points.T, c=np.where(seen.is_poison, COLOURS[POISON], COLOURS[0]), s=3, linewidths=0)
    axes.set(xticks=[], yticks=[], xlabel="The target class's final features, by UMAP")


def main(data: Path, out: Path) -> None:
    cases = [(name, attack) for name, attacks in CASES.items() for attack in attacks]
    figure = Figure((15, 7), layout="constrained")
    rows: list[dict[str, Any]] = []
    for (name, attack), (top, bottom) in zip(cases, figure.subplots(2, len(cases)).T, strict=True):
        given = {"data": str(data / name.replace("-", "_")), "attack": attack, "defense": "none", "seed": SEED}
        seen = observe(gather_settings(RECIPES / name / "cpu.toml", given))
        rows.append({"data": name, "attack": attack, **summarize(seen)})
        top.set_title("{attack} on {data}\nACC {acc:.3f}, ASR {asr:.3f}".format(**rows[-1]))
        bottom.set_title(f"Silhouette {rows[-1]['silhouette']:.2f}")
        draw_losses(top, seen)
        draw_features(bottom, seen)
    out.mkdir(parents=True, exist_ok=True)
    write_table(out / "separability.csv", list(rows[0]), rows)
    figure.savefig(out / "separability.png", dpi=90)


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
