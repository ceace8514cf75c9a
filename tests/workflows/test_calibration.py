import shutil
from pathlib import Path

import numpy as np
import pytest
from scipy.special import softmax

from pgrl_mm.data.dataset import load_dataset, plan_dataset
from pgrl_mm.settings import Settings
from pgrl_mm.training.plain import train_plainly
from pgrl_mm.training.temperature import fit_temperature
from pgrl_mm.workflows.train.calibration import calibrate
from tests.helpers import FORMS, make_trainer, write_classes


@pytest.mark.parametrize("true", [0.3, 2.5])
def test_the_temperature_that_made_the_labels_is_found(true):
    rng = np.random.default_rng(100)
    scores = rng.normal(0, 2 * true, (5000, 4))
    labels = (scores / true + rng.gumbel(size=scores.shape)).argmax(axis=1)
    assert fit_temperature(scores, np.eye(4)[labels]) == pytest.approx(true, rel=0.06)


def test_only_unseen_validation_samples_calibrate_and_no_class_changes():
    def attempt():
        settings = Settings(data=str(Path("data").absolute()))
        plan = plan_dataset(settings)
        return calibrate(trainer, network, plan, load_dataset(plan, FORMS["image"], settings))

    trainer = make_trainer(epochs=8)
    network, rows = trainer.network("main"), trainer.pool.everything
    train_plainly(trainer, "train", network, rows, trainer.epochs)
    before = trainer.logits(network, rows)

    write_classes(Path("data/train"), "image")
    write_classes(Path("data/val"), "image", seed=2)
    assert not attempt()  # it serves as the test set
    shutil.copytree("data/val", "data/test")
    assert not attempt()
    write_classes(Path("data/val"), "image")
    assert not attempt()  # copies of training samples
    np.testing.assert_array_equal(trainer.logits(network, rows), before)

    write_classes(Path("data/val"), "image", seed=3)
    Path("data/val/ant/broken.png").write_text("no picture")
    assert attempt()
    after = trainer.logits(network, rows)
    assert (after.argmax(axis=1) == before.argmax(axis=1)).all() and (after.argmax(axis=1) == trainer.pool.y).all()
    assert softmax(before, axis=1).max(axis=1).mean() < 0.95 < softmax(after, axis=1).max(axis=1).mean() < 0.999
