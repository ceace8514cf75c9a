"""The one training loop.

A defence is an ordinary function of a Trainer. To resume, it is run again from the top: networks and
optimisers come back from the checkpoint as they are created, and finished epochs are skipped. So whatever
a defence computes outside an epoch goes through `remember`, and what it carries across epochs lives in `state`.
"""

import math
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from ..array_files import Arrays, prefixed, under
from ..backend import keras
from ..errors import PgrlError
from ..modalities.base import View
from ..networks.network import Backbone, Network, Trainable
from ..networks.probe import Probe, build_network
from ..progress import progress_bar
from ..seeds import derive_rng, derive_seed
from ..settings import Settings
from .checkpoint import Checkpoint
from .cluster import Cluster
from .devices import choose_precision, mixed_precision
from .optimizers import Optimizer, Schedule
from .pool import Batch, Pool
from .process import threads_within_quota

T = TypeVar("T", bound=Trainable)
Loss = Callable[[Batch], Tensor]
_STANDARDIZED_BY = 10_000  # samples
_TRAINING_FIELDS = {"epochs", "batch_size", "optimizer", "learning_rate", "weight_decay", "seed", "precision"}


@dataclass
class Epoch:
    number: int  # from 0
    count: int
    rng: np.random.Generator  # the same on every rank
    log: dict[str, Any] = field(default_factory=dict)  # extra columns of history.csv
    progress: float = 0.0  # of the whole stage, from 0 to 1


class Tally:
    """Per-sample values that the ranks gather during a pass."""

    def __init__(self, cluster: Cluster, samples: int) -> None:
        self._cluster = cluster
        self._counts = np.zeros(samples, np.float32)
        self._values: np.ndarray | None = None

    def add(self, rows: np.ndarray, values: Tensor) -> None:
        if self._values is None:
            self._values = np.zeros((len(self._counts), *values.shape[1:]), np.float32)
        self._values[rows] = values.detach().float().cpu().numpy()
        self._counts[rows] = 1

    def result(self) -> np.ndarray:
        assert self._values is not None
        values, counts = self._cluster.total(self._values), self._cluster.total(self._counts)
        values /= np.maximum(counts, 1).reshape(-1, *[1] * (values.ndim - 1))
        return values


class Trainer:
    def __init__(
        self,
        pool: Pool,
        backbone: Backbone,
        settings: Settings,
        cluster: Cluster,
        checkpoint_path: Path | None = None,
    ) -> None:
        """`settings` must have been through `resolve_budget`. Only its training fields are kept."""
        assert settings.epochs and settings.batch_size and settings.optimizer and settings.learning_rate
        self.pool, self.cluster, self.device = pool, cluster, cluster.device
        self.epochs, self.batch_size, self.seed = settings.epochs, settings.batch_size, settings.seed
        self._precision = choose_precision(settings.precision, self.device)
        self.schedule = Schedule(
            settings.optimizer, settings.learning_rate, settings.weight_decay or 0.0, precision=self._precision
        )
        self._backbone, self._path = backbone, checkpoint_path
        self._settings = Settings.parse_fields(settings.model_dump(include=_TRAINING_FIELDS))
        self._saved = cluster.from_leader(lambda: Checkpoint.read(checkpoint_path) if checkpoint_path else Checkpoint())
        self.state: Arrays = under("state", self._saved.arrays)
        self._trainables: dict[str, Trainable] = {}
        self._optimizers: dict[str, Optimizer] = {}
        self._started = _clocks()
        self._bar = progress_bar("Training", self.epochs, initial=len(self.history), leave=False)
        self._borrowed = ExitStack()
        self._borrowed.enter_context(threads_within_quota())

    @property
    def history(self) -> list[dict[str, Any]]:
        return self._saved.history

    def times(self) -> dict[str, float]:
        """Wall and processor time so far, including the time before an interruption."""
        before = self._saved.times
        return {name: round(now - self._started[name] + before.get(name, 0), 2) for name, now in _clocks().items()}

    def expect(self, epochs: int) -> None:
        """Tell the progress bar how many epochs all stages have together."""
        self._bar.total = epochs

    def close(self) -> None:
        self._bar.close()
        self._borrowed.close()

    def computing(self) -> AbstractContextManager[Any]:
        """The context of one forward pass."""
        return mixed_precision(self._precision, self.device)

    def network(
        self, name: str, sphere_scale: float | None = None, extra_classes: int = 0, rows: np.ndarray | None = None
    ) -> Network:
        """`rows` are those that it will learn from, if not all."""

        def new() -> Network:
            network = build_network(self.pool.modality, self._backbone, self.pool.classes + extra_classes, sphere_scale)
            if isinstance(network, Probe):
                used = self.pool.everything if rows is None else rows
                network.standardize_by(self.features(network, used[:: len(used) // _STANDARDIZED_BY + 1]))
            return network

        return self.build(name, new)

    def build(self, name: str, factory: Callable[[], T]) -> T:
        """Create something trainable, seeded by its name and included in checkpoints."""
        keras.utils.set_random_seed(derive_seed(self.seed, "init", name))
        trainable = factory()
        self._trainables[name] = trainable
        if saved := under(f"weights/{name}", self._saved.arrays):
            trainable.restore(saved)
        return trainable

    def optimizer(self, name: str, parameters: Sequence[Tensor], **changes: Any) -> Optimizer:
        """The run's optimiser, with any fields of its Schedule changed."""
        optimizer = self._optimizers[name] = Optimizer(parameters, replace(self.schedule, **changes))
        if saved := under(f"optimizer/{name}", self._saved.arrays):
            optimizer.restore(saved)
        return optimizer

    def forget(self, trainable: str | None, optimizer: str) -> None:
        """Leave these out of later checkpoints."""
        self._trainables.pop(trainable or "", None)
        self._optimizers.pop(optimizer, None)

    def remember(self, name: str, compute: Callable[[], np.ndarray]) -> np.ndarray:
        """Compute once per run, however often the run is resumed."""
        if name not in self.state:
            torch.manual_seed(derive_seed(self.seed, "remember", name))
            self.state[name] = compute()
        return self.state[name]

    def stage(self, name: str, epochs: int) -> Iterator[Epoch]:
        """Yield the epochs that are still to do, and save a checkpoint after each."""
        for number in range(self._saved.finished_epochs(name), epochs):
            torch.manual_seed(derive_seed(self.seed, "augment", name, number, self.cluster.rank))
            epoch = Epoch(number, epochs, derive_rng(self.seed, "order", name, number))
            self._bar.set_postfix_str(f"{name}, epoch {number + 1} of {epochs}", refresh=False)
            began = time.perf_counter()
            yield epoch
            seconds = round(time.perf_counter() - began, 3)
            row = {"stage": name, "epoch": number + 1, "seconds": seconds, "threads": torch.get_num_threads()}
            self.history.append(row | epoch.log)
            self._advance_bar(len(self.history))
            self._save()

    def run(
        self,
        epoch: Epoch,
        optimizer: Optimizer,
        rows: np.ndarray,
        loss: Loss,
        steps: int | None = None,
        batch_size: int | None = None,
    ) -> None:
        """Take one shuffled pass over `rows`, or the given number of steps."""
        batches = _shuffled_batches(rows, batch_size or self.batch_size, steps, epoch.rng)
        losses = []
        for i, batch_rows in enumerate(batches):
            epoch.progress = (epoch.number + i / len(batches)) / epoch.count
            with self.computing():
                value = loss(self.batch(self.cluster.share(batch_rows)))
            losses.append(self.step(optimizer, value, epoch.progress))
            self._advance_bar(len(self.history) + i / len(batches))
        if losses:
            epoch.log["loss"] = round(float(np.mean(losses)), 5)
        self.cluster.average([tensor for item in self._trainables.values() for tensor in item.statistics()])

    def step(self, optimizer: Optimizer, loss: Tensor, progress: float) -> float:
        loss = loss + sum(trainable.penalty() for trainable in self._trainables.values())
        value = loss.item()
        if not math.isfinite(value):
            raise self._diverged()
        gradients = torch.autograd.grad(loss, optimizer.parameters, allow_unused=True)
        for parameter, gradient in zip(optimizer.parameters, gradients, strict=True):
            parameter.grad = None if gradient is None else gradient.contiguous()
        self.cluster.average([p.grad for p in optimizer.parameters if p.grad is not None])
        optimizer.step(progress)
        for trainable in self._trainables.values():
            trainable.constrain()
        return value

    def batch(self, rows: np.ndarray) -> Batch:
        return Batch(self.pool, rows, self.device, self._precision == "bfloat16")

    def tally(self) -> Tally:
        return Tally(self.cluster, len(self.pool.y))

    @torch.no_grad()
    def measure(self, rows: np.ndarray, compute: Callable[[Batch], Tensor]) -> np.ndarray:
        """One value or vector for each of `rows`, computed without training."""
        tally = Tally(self.cluster, len(rows))
        positions = self.cluster.share(np.arange(len(rows)))
        for start in range(0, len(positions), self.batch_size):
            part = positions[start : start + self.batch_size]
            with self.computing():
                tally.add(part, compute(self.batch(rows[part])))
        return tally.result()

    def features(self, network: Network, rows: np.ndarray, kind: View = "plain") -> np.ndarray:
        return self.measure(rows, lambda batch: network(batch.input(kind), training=False).features)

    def logits(self, network: Network, rows: np.ndarray) -> np.ndarray:
        return self.measure(rows, lambda batch: network(batch.input("plain"), training=False).logits)

    def on(self, pool: Pool, backbone: Backbone | None = None, epochs: int | None = None) -> "Trainer":
        """For work on the side, in this process alone and without a checkpoint. Close it afterwards."""
        settings = self._settings.changed(epochs=epochs or self.epochs)
        return Trainer(pool, backbone or self._backbone, settings, Cluster(device=self.device))

    @contextmanager
    def using(self, pool: Pool) -> Iterator[None]:
        """Draw batches from a pool with more samples for a while."""
        own, self.pool = self.pool, pool
        try:
            yield
        finally:
            self.pool = own

    def _advance_bar(self, position: float) -> None:
        self._bar.update(max(0, min(position, self._bar.total) - self._bar.n))

    def _save(self) -> None:
        arrays = prefixed("state", self.state)
        for name, trainable in self._trainables.items():
            weights = trainable.to_arrays()
            if not all(np.isfinite(array).all() for array in weights.values()):
                raise self._diverged()
            arrays |= prefixed(f"weights/{name}", weights)
        if self._path and self.cluster.leads:
            for name, optimizer in self._optimizers.items():
                arrays |= prefixed(f"optimizer/{name}", optimizer.to_arrays())
            Checkpoint(arrays, self.history, self.times()).write(self._path)

    def _diverged(self) -> PgrlError:
        return PgrlError(
            f"Training diverged after {len(self.history)} finished epochs: the loss or the weights are no longer "
            "finite. The last good checkpoint is untouched. Start a new run with a lower rate, such as "
            f"--set learning_rate={self.schedule.learning_rate / 10:g}."
        )


def _clocks() -> dict[str, float]:
    return {"train_seconds": time.perf_counter(), "train_cpu_seconds": time.process_time()}


def _shuffled_batches(rows: np.ndarray, size: int, steps: int | None, rng: np.random.Generator) -> list[np.ndarray]:
    if not len(rows):
        return []
    # Equal batches, so that no tiny last batch upsets batch norm.
    per_pass = math.ceil(len(rows) / size)
    batches: list[np.ndarray] = []
    while len(batches) < (steps or per_pass):
        batches += np.array_split(rng.permutation(rows), per_pass)
    return batches[:steps]
