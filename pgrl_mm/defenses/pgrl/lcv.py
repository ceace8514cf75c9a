"""Label consistency verification: does a sample's label agree with the nearest trusted prototype?"""

import numpy as np
import torch.nn.functional as F
from torch import Tensor


def prototypes(embeddings: Tensor, labels: Tensor, classes: int) -> Tensor:
    """Each class's mean embedding, brought back to unit length."""
    return F.normalize(F.one_hot(labels, classes).T.to(embeddings.dtype) @ embeddings, dim=1)


def label_deficit(scores: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """How far each label's score trails the best other class. Positive means that the label disagrees."""
    others = labels[:, None] != np.arange(scores.shape[1])
    return scores.max(axis=1, where=others, initial=-np.inf) - scores[np.arange(len(labels)), labels]
