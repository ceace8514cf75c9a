"""Algorithm 1 of Guo, Pintor, Demontis and Biggio, "Prototype-Guided Robust Learning against Backdoor Attacks".

    Warm up on the trusted set D_val, and give every training sample the weight w* = 1.
    In each batch, label consistency verification (LCV):
      1. The prototype c_j is the mean embedding of the trusted samples of class j.
      2. Q = argmax ⟨Q, S·Cᵀ⟩ + ε·H(Q) assigns the batch's embeddings S to the prototypes C, in equal shares.
      3. Sample i is accepted if argmax_j Q_ij is its label.
      4. The loss is Σ w*_i · CE(f(x_i), y_i) over the accepted samples.
    Every few epochs, feature distance estimation (FDE):
      5. UMAP reduces the features.
      6. q_i is the largest density N(s_i | v, I) over the trusted samples v of class y_i.
      7. w_i is 1 above a threshold τ, and falls linearly to −1 at the lowest q.
      8. w* ← λ·w + (1 − λ)·w*.

It serves sound and pictures alike. Every addition to it is a setting in settings.py, and `pgrl-paper` has none.
The steps have the paper's order and symbols. Their numbers are this file's, and not those of the paper's equations.
"""

import math
from functools import partial

import numpy as np
import torch
import torch.nn.functional as F
from scipy.spatial.distance import cdist
from torch import Tensor

from ...data.splits import per_class
from ...networks.network import Network
from ...training.optimizers import Optimizer, constant, cosine, triangle
from ...training.pool import Batch
from ...training.trainer import Epoch, Trainer
from ..base import Defended, Verdicts
from .features import channel_peaks, class_parts, reduce_with_umap
from .lcv import label_deficit
from .settings import PgrlSettings
from .sinkhorn import RunningMasses, log_assignment

FAR, DISAGREES = "far from the trusted samples", "label disagrees"
# With many classes a step holds fewer trusted samples of each, and a prototype then draws on earlier steps.
_SAMPLES_PER_PROTOTYPE = 5


class Algorithm1:
    """What lasts from step to step lives in the trainer's state, so that a run resumes exactly."""

    def __init__(self, settings: PgrlSettings, trainer: Trainer, network: Network) -> None:
        self.settings, self.trainer, self.network, self.pool = settings, trainer, network, trainer.pool
        self.weights = trainer.state.setdefault("weights", np.ones(self.pool.untrusted_count))  # w*
        self._deficits, self._features = trainer.tally(), trainer.tally()

    def run(self) -> Defended:
        """Train the network, and return it with the samples that LCV rejected in the last epoch."""
        settings, trainer = self.settings, self.trainer
        trainer.expect(trainer.epochs + 1)
        self.warm_up()
        curve = cosine if settings.cosine_schedule else triangle
        optimizer = trainer.optimizer("train", self.network.parameters, curve=curve)
        for epoch in trainer.stage("train", trainer.epochs):
            self.train_epoch(epoch, optimizer)
            epoch.log["negative_weights"] = int((self.weights < 0).sum())
            epoch.log["suspects"] = int(self.verdicts().suspect.sum())
        return Defended(self.network, self.verdicts())

    def train_epoch(self, epoch: Epoch, optimizer: Optimizer) -> None:
        """One pass under LCV, and then FDE if it is due."""
        settings, trainer = self.settings, self.trainer
        self._deficits, self._features = trainer.tally(), trainer.tally()
        trainer.run(epoch, optimizer, self.pool.untrusted, partial(self.loss, epoch))
        trainer.state["deficit"] = self._deficits.result()[self.pool.untrusted]
        done, period = epoch.number + 1, settings.fde_period or math.ceil(epoch.count / 10)
        # New weights after the last epoch would train nothing.
        if settings.estimates_distance and done % period == 0 and (done < epoch.count or done == 1):
            fresh = signed_weights(self.densities(), settings.share_above)
            self.weights[:] = settings.momentum * fresh + (1 - settings.momentum) * self.weights  # step 8

    def warm_up(self) -> None:
        """Train on the trusted samples alone."""
        settings, trainer, network, trusted = self.settings, self.trainer, self.network, self.pool.trusted

        def loss(batch: Batch) -> Tensor:
            return F.cross_entropy(network(batch.input(network.training_view)).logits, batch.y)

        steps = settings.warmup_steps
        if steps is None:
            steps = math.ceil(trainer.epochs / 10) * math.ceil(self.pool.untrusted_count / trainer.batch_size)
        rate = trainer.schedule.learning_rate * settings.warmup_rate
        optimizer = trainer.optimizer("warm-up", network.parameters, curve=constant, learning_rate=rate)
        for epoch in trainer.stage("warm-up", min(steps, 1)):
            trainer.run(epoch, optimizer, trusted, loss, steps, settings.trusted_per_step or len(trusted))

    def loss(self, epoch: Epoch, batch: Batch) -> Tensor:
        """Steps 3 and 4. Trusted samples share the batch's pass through the network, and give the prototypes."""
        settings, pool, network = self.settings, self.pool, self.network
        each = max(1, settings.trusted_per_step // pool.classes) if settings.trusted_per_step else len(pool.trusted)
        trusted = self.trainer.batch(pool.trusted[per_class(pool.y[pool.trusted], each, epoch.rng)])
        views = [batch.input("plain")]
        if network.passes_are_cheap:
            views = [batch.input("weak") for _ in range(settings.weak_views)]
            views += [batch.input("strong") for _ in range(settings.strong_views)]
        output = network.train_on_all([*views, trusted.input(network.training_view)])
        if settings.fde_features == "training":
            self._features.add(batch.rows, output.features[: len(batch)])
            self._features.add(trusted.rows, output.features[-len(trusted) :])

        embeddings, anchors = np.split(output.embedding.detach().cpu().numpy(), [-len(trusted)])
        prototypes = self.prototypes(anchors, pool.y[trusted.rows])
        assignment = self.assignment(embeddings.reshape(len(views), len(batch), -1), prototypes)
        deficit = label_deficit(assignment, pool.y[batch.rows])
        self._deficits.add(batch.rows, torch.from_numpy(deficit))
        weights = self.weights[batch.rows] * ((deficit <= 0) | (not settings.verifies_labels))

        # Every row counts alike, trusted or not, as in the authors' sum.
        weights = np.r_[np.tile(weights, len(views)), np.full(len(trusted), settings.trusted_loss)]
        labels = torch.cat([batch.y.repeat(len(views)), trusted.y])
        return signed_loss(output.logits, labels, output.logits.new_tensor(weights), settings.label_smoothing).mean()

    def prototypes(self, embeddings: np.ndarray, labels: np.ndarray) -> np.ndarray:
        """Step 1: C, with a row for each class, from the embeddings of some trusted samples."""
        pool, state, total = self.pool, self.trainer.state, self.trainer.cluster.total
        members = np.arange(pool.classes)[:, None] == labels
        means = total(members @ embeddings) / np.maximum(total(members.sum(axis=1, keepdims=True)), 1)
        if not self.settings.unit_prototypes:
            return means
        decay = _decay(len(labels), min(len(pool.trusted), _SAMPLES_PER_PROTOTYPE * pool.classes))
        sums = state["prototype_sums"] = means + decay * state.get("prototype_sums", 0.0)
        return sums / np.maximum(np.linalg.norm(sums, axis=1, keepdims=True), 1e-12)

    def assignment(self, embeddings: np.ndarray, prototypes: np.ndarray) -> np.ndarray:
        """Step 2: Q, averaged over the views. `embeddings` has the axes view, sample and dimension."""
        settings, trainer, classes = self.settings, self.trainer, self.pool.classes
        masses = trainer.state.setdefault("masses", np.full((settings.iterations, len(embeddings), classes), -np.inf))
        decay = _decay(trainer.batch_size, settings.transport_per_class * classes)
        shares, running = settings.shares(self.pool.y), RunningMasses(masses, decay, trainer.cluster)
        log_q = log_assignment(embeddings @ prototypes.T, settings.epsilon, settings.iterations, shares, running)
        return np.exp(log_q).mean(axis=0)

    def densities(self) -> np.ndarray:
        """Steps 5 and 6: q. The paper reduces all classes in one UMAP fit, and the authors' code each by itself."""
        settings, trainer, network, pool = self.settings, self.trainer, self.network, self.pool

        def reduced(features: np.ndarray) -> np.ndarray:
            start = "pca" if settings.fde_features == "maps" else "spectral"
            fit = partial(reduce_with_umap, features, settings.umap_dimensions, settings.umap_epochs, trainer.seed)
            return trainer.cluster.from_leader(partial(fit, start))

        if settings.fde_features == "sphere":
            of_all = reduced(trainer.measure(pool.everything, lambda b: network(b.input("plain"), False).embedding))
        else:
            of_all = self.peaks() if settings.fde_features == "maps" else self._features.result()
        density = np.zeros(pool.untrusted_count)
        for part, trusted in class_parts(pool.y, pool.untrusted_count, trainer.seed):
            features = of_all[np.r_[part, trusted]]
            points = features if settings.fde_features == "sphere" else reduced(features)
            density[part] = nearest_density(points[: len(part)], points[len(part) :], settings.trusted_rank or 2)
        return density

    def peaks(self) -> np.ndarray:
        """The peaks of the network's maps, for every sample of the pool."""
        peaks_of = partial(channel_peaks, self.network, earlier_too=self.settings.first_maps)
        return self.trainer.measure(self.pool.everything, lambda batch: peaks_of(batch.input("plain")))

    def verdicts(self) -> Verdicts:
        """As in the authors' code, the suspects are those that LCV rejects. What FDE has unlearned is among them."""
        deficit, weights = self.trainer.state["deficit"], self.weights
        if not self.settings.verifies_labels:
            return Verdicts(weights < 0.5, (1 - weights) / 2, FAR)
        return Verdicts(deficit > 0, (1 + deficit) / 2, np.where(weights < 0, f"{DISAGREES}; {FAR}", DISAGREES))


def signed_loss(logits: Tensor, labels: Tensor, weights: Tensor, smoothing: float = 0.0) -> Tensor:
    """Step 4: each sample's weighted cross-entropy. A negative weight stops acting once the label is unlearned."""
    unlearned = (weights < 0) & (logits.argmax(dim=1) != labels)
    plain, smooth = (F.cross_entropy(logits, labels, reduction="none", label_smoothing=s) for s in (0.0, smoothing))
    return weights * ~unlearned * torch.where(weights < 0, plain, smooth)


def nearest_density(points: np.ndarray, trusted: np.ndarray, rank: int = 1) -> np.ndarray:
    """Step 6: the largest N(point | v, I) over the trusted points v, or the `rank`-th largest."""
    nearest = np.sort(cdist(points, trusted, "sqeuclidean"), axis=1)[:, min(rank, len(trusted)) - 1]
    return np.exp(-nearest / 2) / (2 * np.pi) ** (points.shape[1] / 2)


def signed_weights(density: np.ndarray, share_above: float) -> np.ndarray:
    """Step 7: w, where τ has this share of the densities above it."""
    lowest, threshold = density.min(), np.quantile(density, 1 - share_above)
    if threshold <= lowest:
        # Densities that underflowed to the same value are all the lowest.
        return np.where((density <= lowest) & (share_above < 1) & (density.max() > lowest), -1.0, 1.0)
    return 2 * (np.minimum(density, threshold) - lowest) / (threshold - lowest) - 1


def _decay(per_step: int, wanted: int) -> float:
    """The fading at which a running sum holds `wanted` samples."""
    return 1 - per_step / max(wanted, per_step)
