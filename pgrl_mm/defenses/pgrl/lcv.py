"""Label consistency verification: does a sample's label agree with the nearest trusted prototype?"""

import numpy as np


def label_deficit(scores: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """How far each label's score trails the best other class. Positive means that the label disagrees."""
    others = labels[:, None] != np.arange(scores.shape[1])
    return scores.max(axis=1, where=others, initial=-np.inf) - scores[np.arange(len(labels)), labels]
