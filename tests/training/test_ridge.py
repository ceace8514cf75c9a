import numpy as np
import pytest
from scipy.special import softmax
from sklearn import linear_model

from pgrl_mm.backend import keras
from pgrl_mm.networks.probe import build_scaler
from pgrl_mm.networks.scaler import Scaling
from pgrl_mm.training.head import Head
from pgrl_mm.training.ridge import Ridge, one_hot


def noise(*shape):
    return np.random.default_rng(shape).normal(size=shape).astype(np.float32)


@pytest.mark.parametrize("width", [8, 90])
def test_left_out_scores_are_those_of_a_ridge_that_never_saw_the_sample_its_subject_or_the_group(width):
    points, targets, subjects = noise(60, width), one_hot(np.arange(60) % 3, 3), np.r_[np.zeros(20, int), 1:41]
    fit = Ridge(points, subjects).fit(targets, 0.1)
    left_out, group = fit.left_out(np.arange(60)), np.arange(30, 35)
    without_group = fit.ridge.coordinates_of(group) @ fit.weights_without(group)
    for rows, scores in (([40], left_out[[40]]), (np.arange(20), left_out[:20]), (group, without_group)):
        others = np.delete(np.arange(60), rows)
        reference = linear_model.Ridge(0.1 * 60).fit(points[others], targets[others])
        np.testing.assert_allclose(scores, reference.predict(points[rows]), atol=2e-3)


def test_other_targets_give_the_fit_that_a_new_solution_would():
    ridge, targets = Ridge(noise(60, 8)), one_hot(np.arange(60) % 3, 3)
    changed = ridge.fit(targets, 0.1).with_targets(np.arange(5), np.full(3, 1 / 3))
    np.testing.assert_allclose(changed.weights, ridge.fit(changed.targets, 0.1).weights, atol=1e-5)


def test_a_head_on_features_that_say_nothing_names_the_largest_class():
    labels = (np.arange(400) % 6 == 0).astype(int)
    head = Head.solve(noise(400, 300), one_hot(labels, 2))
    assert (head.scores(noise(200, 300)).argmax(axis=1) == 0).mean() > 0.97


def test_a_head_is_about_as_sure_as_it_is_right():
    labels = np.arange(3000) % 4
    features = noise(3000, 30) + 2 * one_hot(labels, 30)
    head = Head.solve(features[:1000], one_hot(labels[:1000], 4))
    beliefs = softmax(head.scores(features[1000:]) / head.temperature, axis=1)
    assert beliefs.max(axis=1).mean() == pytest.approx((beliefs.argmax(axis=1) == labels[1000:]).mean(), abs=0.03)


def test_a_feature_that_never_varied_in_training_stays_small_in_the_stored_model():
    features = noise(100, 6) * np.float32([1, 2, 3, 4, 5, 0])
    scaling, scaler, loud = Scaling.of(features), build_scaler(6), features + np.float32([0] * 5 + [50])
    scaling.fill(scaler)
    scaled = keras.ops.convert_to_numpy(scaler(loud))
    np.testing.assert_allclose(scaled, scaling.apply(loud), atol=1e-4)
    assert np.abs(scaled[:, 5]).max() < 1.1
