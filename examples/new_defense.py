"""A new defence in one file.

Usage: pgrl-mm train --plugin new_defense.py --defense centres --modality audio --attack tone --compare
"""

import numpy as np
from scipy.spatial.distance import cdist

import pgrl_mm


class Centres(pgrl_mm.Sanitizer):
    """leaves out the samples that lie farthest from their class's trusted ones"""

    share: float = 0.15  # of all samples; change it with --set defense.share=0.2

    def treat(self, data: pgrl_mm.SampleSet, trusted: pgrl_mm.SampleSet) -> pgrl_mm.Treatment:
        centres = [trusted.features[trusted.labels == label].mean(axis=0) for label in range(data.classes)]
        distances = cdist(data.features, centres, "cosine")[np.arange(len(data)), data.labels]
        return pgrl_mm.Treatment(suspects=distances > np.quantile(distances, 1 - self.share))


pgrl_mm.register_defense("centres", Centres, needs_trusted=True)
