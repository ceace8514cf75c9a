"""SimCLR's views for a whole batch at once. torchvision's take as long as the training step itself."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

# From RGB to luma and two axes of colour, in which saturation is a length and hue an angle.
_TO_YIQ = torch.tensor([[0.299, 0.587, 0.114], [0.596, -0.274, -0.322], [0.211, -0.523, 0.312]])
_FROM_YIQ = _TO_YIQ.inverse()
_JITTER, _HUE = 0.4, 0.1


def contrastive_view(pixels: Tensor, flip: bool, blur: bool) -> Tensor:
    """Channels-last pixels from 0 to 255, each sample with its own crop and colours."""
    pixels = _recoloured(_cropped(pixels.float(), flip))
    return _blurred(pixels) if blur else pixels


def _uniform(n: int, low: float, high: float) -> Tensor:
    return torch.empty(n).uniform_(low, high)


def _cropped(pixels: Tensor, flip: bool) -> Tensor:
    n, maps = len(pixels), pixels.permute(0, 3, 1, 2)
    area, aspect = _uniform(n, 0.2, 1), _uniform(n, math.log(3 / 4), math.log(4 / 3)).exp()
    sides = torch.stack([area * aspect, area / aspect], dim=1).sqrt().clamp(max=1)
    centres = (torch.rand(n, 2) * 2 - 1) * (1 - sides)
    if flip:
        sides[:, 0] *= _uniform(n, -1, 1).sign()
    affine = torch.cat([torch.diag_embed(sides), centres[..., None]], dim=2).to(pixels.device)
    grid = F.affine_grid(affine, list(maps.shape), align_corners=False)
    return F.grid_sample(maps, grid, padding_mode="reflection", align_corners=False).permute(0, 2, 3, 1)


def _recoloured(pixels: Tensor) -> Tensor:
    n, channels = len(pixels), pixels.shape[-1]
    jittered = torch.rand(n) < 0.8
    brightness, contrast, saturation = (1 + jittered * _uniform(n, -_JITTER, _JITTER) for _ in range(3))
    mix = torch.ones(n, 1, 1)
    if channels == 3:
        angle = jittered * _uniform(n, -_HUE, _HUE) * 2 * math.pi
        colour = saturation * (torch.rand(n) >= 0.2)
        cos, sin, zero = colour * angle.cos(), colour * angle.sin(), torch.zeros(n)
        turn = torch.stack([zero + 1, zero, zero, zero, cos, -sin, zero, sin, cos], dim=1).view(n, 3, 3)
        mix = (_FROM_YIQ @ turn @ _TO_YIQ).mT
    gain, lift = ((brightness * part).view(n, 1, 1).to(pixels.device) for part in (contrast, 1 - contrast))
    flat = pixels.reshape(n, -1, channels)
    mixed = torch.baddbmm(lift * flat.mean(dim=(1, 2), keepdim=True), flat, gain * mix.to(pixels.device))
    return mixed.clamp_(0, 255).view(pixels.shape)


def _blurred(pixels: Tensor) -> Tensor:
    n, height, width, _ = pixels.shape
    sigma = torch.where(torch.rand(n) < 0.5, _uniform(n, 0.1, 2), 0.1).view(n, 1)

    def smoothing(side: int) -> Tensor:
        steps = torch.arange(side)
        profile = F.threshold(torch.exp(-((steps / sigma) ** 2) / 2), 1e-6, 0) * (steps <= side // 20)
        return F.normalize(profile[:, (steps[:, None] - steps).abs()], p=1, dim=2).to(pixels.device)

    rows_done = (smoothing(height) @ pixels.reshape(n, height, -1)).view(pixels.shape).transpose(1, 2)
    return (smoothing(width) @ rows_done.reshape(n, width, -1)).view(rows_done.shape).transpose(1, 2).contiguous()
