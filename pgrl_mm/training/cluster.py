"""The processes of a torchrun job. With one process, every method is the identity."""

import atexit
import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from datetime import timedelta
from typing import Any, TypeVar

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor

from ..errors import PgrlError

T = TypeVar("T")
# A rank that dies closes its sockets and ends the job at once. This limit is for one that freezes.
_PATIENCE = timedelta(hours=2)


@dataclass(frozen=True)
class Cluster:
    rank: int = 0
    size: int = 1
    device: torch.device = field(default_factory=lambda: torch.device("cpu"))

    @property
    def leads(self) -> bool:
        return self.rank == 0

    def share(self, rows: np.ndarray) -> np.ndarray:
        """This rank's part of a batch. A batch too small to split is repeated on every rank."""
        return rows[self.rank :: self.size] if len(rows) >= 2 * self.size else rows

    def average(self, tensors: Sequence[Tensor]) -> None:
        """Replace each tensor by its mean over the ranks, in one exchange."""
        if self.size == 1 or not tensors:
            return
        flat = torch.cat([tensor.reshape(-1) for tensor in tensors])
        _exchange(dist.all_reduce, flat)
        parts = (flat / self.size).split([tensor.numel() for tensor in tensors])
        for tensor, part in zip(tensors, parts, strict=True):
            tensor.copy_(part.view(tensor.shape))

    def total(self, array: np.ndarray) -> np.ndarray:
        if self.size == 1:
            return array
        tensor = torch.from_numpy(array).to(self.device)
        _exchange(dist.all_reduce, tensor)
        return tensor.cpu().numpy()

    def from_leader(self, compute: Callable[[], T]) -> T:
        """Run on the first rank alone, and give every rank its result or its error."""
        if self.size == 1:
            return compute()
        message: list[Any] = [None]
        if self.leads:
            try:
                message[0] = compute()
            except PgrlError as error:
                message[0] = error
        _exchange(dist.broadcast_object_list, message)
        if isinstance(message[0], PgrlError):
            raise message[0]
        return message[0]


def _exchange(collective: Callable[[Any], Any], content: Any) -> None:
    try:
        collective(content)
    except RuntimeError as error:
        raise PgrlError(
            f"Lost contact with another process of this job ({str(error)[:200]}). "
            "See its error, then start the job again with --resume."
        ) from None


def join_cluster(device: torch.device) -> Cluster:
    if int(os.environ.get("WORLD_SIZE", 1)) == 1:
        return Cluster(device=device)
    # The group outlives the run, because one process may train several times.
    if not dist.is_initialized():
        dist.init_process_group(
            "nccl" if device.type == "cuda" and dist.is_nccl_available() else "gloo", timeout=_PATIENCE
        )
        atexit.register(dist.destroy_process_group)
    return Cluster(dist.get_rank(), dist.get_world_size(), device)
