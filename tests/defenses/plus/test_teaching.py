"""The lessons that a small network gets from the frozen model."""

import numpy as np

from pgrl_mm.data.samples import Samples
from pgrl_mm.defenses.plus.decision import TrainingPlan
from pgrl_mm.defenses.plus.teaching import make_lessons
from pgrl_mm.modalities.lookup import modality_for
from pgrl_mm.training.pool import Pool
from pgrl_mm.training.ridge import one_hot
from tests.helpers import FORMS


def test_no_lesson_holds_a_sample_that_was_left_out_or_relabelled(modality):
    form, labels = FORMS[modality], np.arange(30) % 3
    stored = form.to_stored(np.zeros((30, *form.shape), np.float32))
    stored[:10] = 200
    samples, targets = Samples(stored, labels, []), one_hot(labels, 3)
    pool = Pool.build(modality_for(form), 3, samples, np.arange(30), samples.take(np.arange(0)))
    targets[5:10] = 0.1, 0.1, 0.8
    plan = TrainingPlan(np.arange(5, 30), targets)
    lessons = make_lessons(pool, plan, lambda x: one_hot(np.ones(len(x)), 3), np.random.default_rng(100))
    assert lessons.stored.shape == (80, *form.shape) and not lessons.stored.any()
    assert (lessons.targets.argmax(axis=1) == 1).all() and np.allclose(lessons.targets.sum(axis=1), 1)
