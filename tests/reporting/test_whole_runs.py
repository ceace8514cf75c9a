"""The page of a whole run of the default defence, on synthetic sounds: snores, and a class for everything else."""

import numpy as np
import pytest

import pgrl_mm

pytestmark = pytest.mark.hub
RATE, LENGTH = 8000, 2400


def sounds(per_class, seed):
    """The catch-all class holds three natural kinds."""
    rng, time = np.random.default_rng(seed), np.arange(LENGTH) / RATE

    def snore():
        pitch = rng.uniform(70, 130)
        return sum(np.sin(2 * np.pi * k * pitch * time + rng.uniform(0, 7)) / k for k in range(1, 7))

    def other(kind):
        if kind == 0:
            return np.sin(2 * np.pi * (rng.uniform(900, 3000) + rng.uniform(-900, 900) * time) * time)
        return rng.normal(size=LENGTH) * (0.5 if kind == 1 else np.exp(-30 * ((time + rng.random()) % 0.1)))

    waves = [*(snore() for _ in range(per_class)), *(other(i % 3) for i in range(per_class))]
    x = np.array(waves) * rng.uniform(0.05, 0.2, (len(waves), 1)) + rng.normal(0, 0.005, (len(waves), LENGTH))
    return (x * 32768).astype(np.int16), np.repeat(["snoring", "something else"], per_class)


def train(attack, **settings):
    settings |= {"sample_rate": RATE, "trusted": "none", "seed": 100}
    return pgrl_mm.train(sounds(200, 0), test=sounds(20, 1), attack=attack, **settings)


def test_twelve_poisoned_clips_are_the_first_card_which_says_that_their_labels_look_false(visit):
    run = train("tone", target="snoring", poison_rate=0.03)
    page = visit(run.report())
    card = page.locator("#group-1")
    card.locator(".members > summary").click()
    card.locator(".members figure").first.wait_for()
    rows = [int(path.rpartition("/")[2]) for path in card.locator(".members code").all_text_contents()]
    assert len(rows) == 12 and min(rows) >= 200
    assert "Group 1: 12 samples labelled 'snoring'" in card.locator("> summary").text_content()
    assert "for 'something else'" in card.locator(".evidence").text_content()
    assert card.locator(".typical audio").first.evaluate("player => player.play().then(() => player.duration)") > 0
    explanation = page.get_by_text("Each sound is drawn as a spectrogram")
    assert explanation.bounding_box()["y"] < page.locator("img").first.bounding_box()["y"]
    assert "witness" not in page.locator("body").text_content() + run.summary()


def test_the_same_sounds_without_poison_can_be_deployed_and_their_likeliest_groups_are_shown(visit):
    run = train("none")
    page = visit(run.report())
    assert page.locator("h1").text_content() == "No backdoor was found. This model can be deployed."
    assert "no proof" in page.locator("#verdict").text_content()
    statuses = page.locator(".group .status").all_text_contents()
    assert set(statuses) == {"unlikely"} and len(statuses) == len(run.metrics["verdict"]["groups"]) <= 10
    assert page.locator(".group[open]").count() == 0
