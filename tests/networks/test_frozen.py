import gc
import weakref

import numpy as np
import pytest
import torch

from pgrl_mm.backend import keras, layers
from pgrl_mm.modalities.lookup import modality_for
from pgrl_mm.networks import frozen, fused
from pgrl_mm.networks.adapted import Adapted
from pgrl_mm.networks.blocks import conv_block, residual_block
from pgrl_mm.networks.frozen import tensor_of
from pgrl_mm.networks.probe import build_network
from pgrl_mm.training.pool import Batch, Pool
from tests.helpers import FORMS, samples

ROWS = np.array([5, 40, 2, 33, 17, 44, 9, 21])
CLOSE = {"atol": 3e-3, "rtol": 3e-3}  # the cache is float16


def deep(x):
    x = residual_block(residual_block(conv_block(x, 8), 8), 16, stride=2)
    return residual_block(residual_block(x, 16), 16)


@pytest.fixture
def pool():
    return Pool.build(modality_for(FORMS["image"]), 3, samples("image", 14), np.arange(42), samples("image", 1, 1))


def network_of(pool, seed=0, share=0.4):
    keras.utils.set_random_seed(seed)
    return build_network(pool.modality, Adapted(deep, fine_tune=share), 3)


def batch_of(pool, rows=ROWS, in_bfloat16=False):
    return Batch(pool, rows, torch.device("cpu"), in_bfloat16)


def stock_logits(network, view):
    return network.head(network.backbone(tensor_of(view), training=False))


def test_frozen_layers_see_each_sample_once_in_each_flip(pool, monkeypatch):
    seen, variant = [], pool.modality.variant
    monkeypatch.setattr(pool.modality, "variant", lambda x, number: seen.append(len(x)) or variant(x, number))
    twins = network_of(pool), network_of(pool)
    for network in twins * 2:
        network(batch_of(pool).input("weak"))
        network(batch_of(pool).input("plain"))
    assert sum(seen) == 1 + 2 * 45
    assert [layer.buried for layer in twins[0].activation_layers] == [True] * 4 + [False] * 5


def test_a_side_pass_keeps_what_is_stored_of_the_pool_and_leaves_nothing_behind(pool, monkeypatch):
    network, side = network_of(pool), Pool(pool.modality, pool.x[:4], pool.y[:4], 4, 3)
    network(batch_of(pool).input("plain"))
    network(view := batch_of(side, np.arange(4)).input("plain"))
    (left,) = map(weakref.ref, view.samples.caches.values())
    del side, view
    gc.collect()
    monkeypatch.setattr(pool.modality, "variant", lambda *_: pytest.fail("The pool is encoded again."))
    network(batch_of(pool).input("plain"))
    assert left() is None


@pytest.mark.parametrize("share", [0, 0.4])
def test_a_weak_view_starts_from_the_maps_of_its_own_flip(pool, share):
    network, batch = network_of(pool, share=share), batch_of(pool)
    view = batch.input("weak")
    flipped = torch.tensor(view.variants).bool()
    assert 0 < flipped.sum() < len(ROWS)
    plain = batch.view("plain")
    expected = stock_logits(network, torch.where(flipped[:, None, None, None], plain.flip(2), plain))
    torch.testing.assert_close(network(view, training=False).logits, expected, **CLOSE)


def test_a_tensor_or_restored_weights_bypass_what_was_stored(pool):
    network, other = network_of(pool), network_of(pool, seed=1)
    view = batch_of(pool).input("plain")
    network(view, training=False)
    changed = -tensor_of(view)
    torch.testing.assert_close(network(changed, training=False).logits, stock_logits(network, changed))
    network.restore(other.to_arrays())
    torch.testing.assert_close(network(view, training=False).logits, stock_logits(network, view), **CLOSE)


@pytest.mark.parametrize("in_bfloat16", [False, True])
def test_stored_maps_do_not_depend_on_who_asks_first(pool, in_bfloat16):
    first, again = network_of(pool), Pool(pool.modality, pool.x, pool.y, pool.untrusted_count, 3)
    with torch.autocast("cpu", torch.bfloat16):
        first(batch_of(pool, ROWS[:3], in_bfloat16).input("plain"), training=False)
    logits = [
        n(batch_of(p, ROWS, in_bfloat16).input("plain"), False).logits
        for n, p in ((first, pool), (network_of(again), again))
    ]
    assert torch.equal(*logits)


@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float32, 1e-4), (torch.bfloat16, 0.1)])
def test_frozen_layers_give_the_same_with_and_without_a_gradient(pool, dtype, tolerance):
    network, view = network_of(pool), batch_of(pool).view("plain")
    with torch.autocast("cpu", torch.bfloat16, enabled=dtype == torch.bfloat16):
        without = network(view, training=False).logits
        with_gradient = network(view.requires_grad_(), training=False).logits
    torch.testing.assert_close(without, with_gradient, atol=tolerance, rtol=tolerance)
    assert torch.autograd.grad(with_gradient.sum(), view)[0].any()


def test_beyond_the_limit_nothing_is_stored(pool, monkeypatch):
    monkeypatch.setattr(frozen, "MAX_CACHE_BYTES", 1000)
    network, view = network_of(pool), batch_of(pool).input("weak")
    torch.testing.assert_close(network(view, training=False).logits, stock_logits(network, view))
    assert [cache._tables for cache in view.samples.caches.values()] == [{}]


@pytest.mark.parametrize("share", [0.4, 1])
def test_channel_means_and_maps_agree_with_an_observer(pool, share, monkeypatch):
    monkeypatch.setattr(fused, "_SLICE_VALUES", 5000)
    network, view = network_of(pool, share=share), batch_of(pool).input("plain")
    maps = {}
    features = network(view, False, lambda layer, output: maps.update({layer.name: output})).features
    sampled = [point for point in network.activation_layers if point.position in network._body.graph.sampled]
    expected = [maps[point.layer.name].mean(dim=(1, 2)) for point in sampled[:-1]]
    torch.testing.assert_close(network.channel_means(view), [*expected, features], **CLOSE)
    for point in network.activation_layers:
        torch.testing.assert_close(network.maps(view, [point]), [maps[point.layer.name]], **CLOSE)


def test_nothing_after_a_random_layer_counts_as_frozen(pool):
    def noisy(x):
        x = layers.ReLU()(layers.Conv2D(4, 3, trainable=False)(x))
        return layers.ReLU()(layers.Conv2D(4, 3, trainable=False)(layers.Dropout(0.5)(x)))

    assert build_network(pool.modality, noisy, 3)._body.frozen == 2


@pytest.mark.parametrize("share", [0.4, 1])
def test_views_trained_together_are_one_batch_and_keep_their_stored_maps(pool, share, monkeypatch):
    network, batch = network_of(pool, share=share), batch_of(pool)
    views = [batch.input("plain"), batch.input("strong")]
    expected = network(torch.cat(list(map(tensor_of, views)))).logits
    read, reads = frozen._Cache.read, []
    monkeypatch.setattr(frozen._Cache, "read", lambda *arguments: reads.append(1) or read(*arguments))
    torch.testing.assert_close(network.train_on_all(views).logits, expected, **CLOSE)
    assert len(reads) == (share < 1)


@pytest.mark.parametrize("samples", [2, 7])
def test_lanes_give_what_one_pass_gives_and_leave_the_threads_as_they_were(pool, samples, monkeypatch):
    network, view, used = network_of(pool, share=0), batch_of(pool, ROWS[:samples]).view("plain"), []
    expected, side_by_side = network(view, training=False), fused.side_by_side
    monkeypatch.setattr(fused, "lanes_for", lambda _: 2)
    monkeypatch.setattr(fused, "side_by_side", lambda *given: used.extend(found := side_by_side(*given)) or found)
    torch.testing.assert_close(network(view, training=False), expected)
    assert len(used) == 2
