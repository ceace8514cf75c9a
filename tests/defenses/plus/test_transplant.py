"""The experiment, on a network with a known backdoor."""

import numpy as np
import pytest
import torch

from pgrl_mm.defenses.plus.transplant import INPUT, Donors, Laboratory, Site, Transplant
from pgrl_mm.training.plain import train_plainly
from tests.helpers import make_trainer, samples

POISON, ORDINARY = np.r_[:20, 100:120], np.arange(200, 300)


@pytest.fixture(scope="module")
def laboratories():
    """Of a network that has learned from the poison, and of one that has not."""
    train, found = samples("image", 100), {}
    train.x[POISON, :5, :5], train.y[POISON] = 255, 2
    for name, rows in (("backdoored", np.arange(300)), ("clean", np.delete(np.arange(300), POISON))):
        trainer = make_trainer(train=train)
        network = trainer.network(name)
        train_plainly(trainer, name, network, rows, 6)
        found[name] = Laboratory(trainer, network, np.delete(np.arange(300), POISON), np.random.default_rng(0))
    return found


@torch.no_grad()
@pytest.mark.parametrize("fixed", [False, True])
def test_a_trigger_turns_hosts_and_a_random_part_of_the_class_does_not(laboratories, fixed):
    trigger = Transplant(laboratories["backdoored"], Donors(2, POISON, ORDINARY)).best(fixed)
    innocent = Transplant(laboratories["backdoored"], Donors(2, ORDINARY[:40], ORDINARY[40:])).best(fixed)
    assert trigger.effect > 0.8 > 0.3 > innocent.effect


@torch.no_grad()
def test_the_pattern_is_the_trigger_and_works_only_where_it_was_learned(laboratories):
    backdoored, clean = (Transplant(each, Donors(2, POISON, ORDINARY)) for each in laboratories.values())
    assert backdoored.pattern[:5, :5].mean() > 5 * backdoored.pattern[7:, 7:].mean().abs()
    site = Site("pattern", INPUT, 2)
    assert backdoored.measure(site).effect > 0.8 > 0.2 > clean.measure(site).effect
