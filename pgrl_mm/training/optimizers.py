"""Optimisers whose learning rate is a function of progress, so that resuming needs no scheduler state."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..array_files import Arrays, under

Curve = Callable[[float], float]  # progress from 0 to 1 -> factor on the learning rate
DEFAULT_RATES = {"muon": 0.08, "adam": 0.002, "sgd": 0.1}
DEFAULT_DECAYS = {"muon": 0.05, "adam": 0.01, "sgd": 5e-4}
_ADAM_RATE_BESIDE_MUON = 0.075


def triangle(progress: float) -> float:
    return min(0.02 + progress / 0.1, (1 - progress) / 0.9)


def constant(progress: float) -> float:
    return 1.0


def cosine(progress: float) -> float:
    return 0.01 + 0.99 * (1 + math.cos(math.pi * progress)) / 2


@dataclass(frozen=True)
class Schedule:
    optimizer: str
    learning_rate: float
    weight_decay: float
    curve: Curve = triangle
    precision: str = "float32"  # of Muon's iteration


def orthogonalize(matrix: Tensor, dtype: torch.dtype = torch.float32) -> Tensor:
    """Push all singular values toward 1 with Newton-Schulz steps (Jordan et al., 2024)."""
    tall = matrix.shape[0] > matrix.shape[1]
    x = ((matrix.T if tall else matrix) / (matrix.norm() + 1e-7)).to(dtype)
    for _ in range(3):
        gram = x @ x.T
        x = torch.addmm(x, torch.addmm(gram, gram, gram, beta=-4.775, alpha=2.0315), x, beta=3.4445)
    return x.T if tall else x


class Muon(torch.optim.Optimizer):
    """Muon for convolution kernels. torch's own takes only matrices, and always iterates in bfloat16."""

    def __init__(self, kernels: Sequence[Tensor], lr: float, weight_decay: float, dtype: torch.dtype) -> None:
        super().__init__(kernels, {"lr": lr, "weight_decay": weight_decay, "momentum": 0.85})
        self._dtype = dtype

    @torch.no_grad()
    def step(self) -> None:  # type: ignore[override]
        for group in self.param_groups:
            for kernel in group["params"]:
                if kernel.grad is None:
                    continue
                state = self.state[kernel]
                if not state:
                    state["momentum"] = torch.zeros_like(kernel)
                state["momentum"].lerp_(kernel.grad, 1 - group["momentum"])
                direction = kernel.grad.lerp(state["momentum"], group["momentum"])
                update = orthogonalize(direction.reshape(-1, kernel.shape[-1]), self._dtype)
                kernel.mul_(1 - group["lr"] * group["weight_decay"])
                kernel.view(update.shape).sub_(update, alpha=group["lr"])


class Optimizer:
    def __init__(self, parameters: Sequence[Tensor], schedule: Schedule) -> None:
        self.parameters, self._curve = list(parameters), schedule.curve
        rate, decay = schedule.learning_rate, schedule.weight_decay
        kernels = [p for p in parameters if p.ndim > 2 and schedule.optimizer == "muon"]
        others = [p for p in parameters if p.ndim <= 2 or schedule.optimizer != "muon"]
        dtype = getattr(torch, schedule.precision)
        self._parts: list[torch.optim.Optimizer] = [Muon(kernels, rate, decay, dtype)] if kernels else []
        if schedule.optimizer == "sgd":
            self._parts.append(torch.optim.SGD(others, rate, momentum=0.9, weight_decay=decay, nesterov=True))
        elif others:
            rate *= _ADAM_RATE_BESIDE_MUON if schedule.optimizer == "muon" else 1
            self._parts.append(torch.optim.AdamW(others, rate, weight_decay=decay, fused=True))

    def step(self, progress: float) -> None:
        factor = self._curve(progress)
        for part in self._parts:
            part.param_groups[0]["lr"] = part.defaults["lr"] * factor
            part.step()

    def to_arrays(self) -> Arrays:
        return {
            f"{i}/{number}/{name}": value.cpu().numpy()
            for i, part in enumerate(self._parts)
            for number, state in part.state_dict()["state"].items()
            for name, value in state.items()
        }

    def restore(self, arrays: Arrays) -> None:
        for i, part in enumerate(self._parts):
            states: dict[int, dict[str, Tensor]] = {}
            for key, array in under(str(i), arrays).items():
                number, name = key.split("/")
                states.setdefault(int(number), {})[name] = torch.from_numpy(np.array(array))
            part.load_state_dict(part.state_dict() | {"state": states})
