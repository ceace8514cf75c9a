"""COMBAT (Huynh et al., 2024): a trigger generator trained in alternation with a surrogate classifier."""

from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from scipy.fft import dct
from torch import Tensor
from torchvision.transforms.v2.functional import gaussian_blur

from ...array_files import Arrays
from ...backend import keras, layers
from ...data.samples import Samples
from ...networks.fused import FusedModel
from ...networks.network import Trainable
from ...options import Count, NonNegative, Positive, Share
from ...training.plain import train_plainly
from ...training.pool import Batch
from ..base import Attack, Scene
from ..surrogate import surrogate_trainer


class Combat(Attack):
    clean_label = True
    default_target = 0
    strengths = ("strength",)

    strength: Positive = 0.08
    low_pass: Share = 0.65
    tint: bool = True  # the generator may settle on one colour, which a pretrained network hardly sees
    width: Count = 8  # the generator's first level; 64 as published
    levels: Count = 2  # 4 as published
    surrogate: str = "small-cnn"
    samples: Count = 4000
    epochs: Count = 4
    surrogate_poison_share: Share = 0.5
    distance_weight: NonNegative = 0.02
    clean_model_weight: NonNegative = 0.8

    def prepare(self, train: Samples, scene: Scene) -> Arrays:
        trainer = surrogate_trainer(train, scene, self.surrogate, self.samples, self.epochs)
        trainer.expect(2 * self.epochs)
        rows, modality = trainer.pool.everything, trainer.pool.modality
        clean, surrogate = trainer.network("clean"), trainer.network("surrogate")
        train_plainly(trainer, "combat-clean", clean, rows, self.epochs)
        generator = trainer.build("generator", lambda: self._generator(scene))
        generate = FusedModel(generator.models[0])
        fit_surrogate = trainer.optimizer("surrogate", surrogate.parameters)
        fit_generator = trainer.optimizer("generator", generator.parameters, optimizer="adam", learning_rate=0.01)

        def generator_loss(batch: Batch) -> Tensor:
            pixels = batch.prepared.float()
            triggered = self._apply(generate, pixels, scene.rng)
            view = modality.view(triggered, "weak")
            return (
                F.cross_entropy(surrogate(view, training=False).logits, torch.full_like(batch.y, scene.target))
                + self.distance_weight * F.mse_loss(triggered / 127.5, pixels / 127.5)
                + self.clean_model_weight * F.cross_entropy(clean(view, training=False).logits, batch.y)
            )

        def alternate(batch: Batch) -> Tensor:
            pixels = batch.prepared.float()
            lucky = torch.rand(len(batch)).to(pixels.device) < self.surrogate_poison_share
            poisoned = (batch.y == scene.target) & lucky
            if poisoned.any():
                with torch.no_grad():
                    pixels[poisoned] = self._apply(generate, pixels[poisoned], scene.rng)
            loss = F.cross_entropy(surrogate(modality.view(pixels, "weak")).logits, batch.y)
            trainer.step(fit_surrogate, loss, epoch.progress)
            return generator_loss(batch)

        for epoch in trainer.stage("combat-generator", self.epochs):
            trainer.run(epoch, fit_generator, rows, alternate)
        trainer.close()
        return generator.to_arrays()

    def trigger(self, x: np.ndarray, scene: Scene) -> np.ndarray:
        generator = self._generator(scene)
        generator.restore(scene.state)
        generate = FusedModel(generator.models[0])
        with torch.no_grad():
            parts = keras.ops.convert_to_tensor(x).split(16)
            return torch.cat([self._apply(generate, part, scene.rng) for part in parts]).cpu().numpy()

    def _apply(self, generate: FusedModel, pixels: Tensor, rng: np.random.Generator) -> Tensor:
        x = pixels / 127.5 - 1
        rows, columns = (x.new_tensor(low_pass_matrix(side, self.low_pass)) for side in x.shape[1:3])
        noise = rows @ generate(x).permute(0, 3, 1, 2) @ columns
        if not self.tint:
            noise = noise - noise.mean(dim=(2, 3), keepdim=True)
        stamped = (x.permute(0, 3, 1, 2) + self.strength * noise).clamp(-1, 1)
        return (gaussian_blur(stamped, [3, 3], [rng.uniform(0.1, 1)] * 2).permute(0, 2, 3, 1) + 1) * 127.5

    def _generator(self, scene: Scene) -> Trainable:
        """A U-Net with instance norm and additive skips."""
        x = image = keras.Input(scene.form.shape)
        skips = []
        for level in range(self.levels):
            skips.append(x)
            x = _block(_block(x, self.width * 2**level, stride=2), self.width * 2**level)
        for skip in reversed(skips[1:]):
            x = _block(_enlarge(x, skip), x.shape[-1])
            x = layers.Add()([_block(x, skip.shape[-1]), skip])
        x = layers.Conv2D(image.shape[-1], 3, padding="same")(_block(_enlarge(x, image), self.width))
        return Trainable(keras.Model(image, layers.Activation("tanh")(x)))


def low_pass_matrix(side: int, share: float) -> np.ndarray:
    """Projects a signal on its lowest DCT frequencies."""
    kept = dct(np.eye(side), norm="ortho", axis=0)[: int(share * side)]
    return kept.T @ kept


def _block(x: Any, filters: int, stride: int = 1) -> Any:
    x = layers.Conv2D(filters, 3, stride, padding="same")(x)
    return layers.LeakyReLU(0.2)(layers.GroupNormalization(groups=-1)(x))


def _enlarge(x: Any, like: Any) -> Any:
    return layers.Resizing(*like.shape[1:3])(x)
