import random
import shutil

import numpy as np
import torch

import pgrl_mm
from tests.helpers import arrays


def test_a_notebook_shows_a_short_summary_as_text(runs):
    run = pgrl_mm.load(shutil.copytree(runs["image"].path, "<i>run"))
    page = run._repr_html_()
    assert f"{run.metrics['acc']:.1%}" in page and run.summary().split(".")[0] in page
    assert "&lt;i&gt;run" in page and "<i>" not in page
    assert pgrl_mm.Run("nowhere")._repr_html_() is None


def test_training_leaves_its_callers_random_generators_alone():
    def states():
        return random.getstate(), np.random.get_state()[1].tolist(), torch.get_rng_state().tolist()

    before = states()
    pgrl_mm.train(arrays("image", 5), defense="none", epochs=1)
    assert states() == before
