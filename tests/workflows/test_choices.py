import numpy as np
import pytest
from PIL import Image

import pgrl_mm
from pgrl_mm.data.dataset import DataPlan
from pgrl_mm.data.listing import Entry, Listing
from pgrl_mm.networks import hub
from pgrl_mm.settings import Settings
from pgrl_mm.workflows.choices import choose_network, rival_for

LITE = "efficientnet-lite0"


def plan_of(content, count):
    return DataPlan("image", Listing("photos", {}), [Entry("a", "a", content)] * count, [], [], False, [])


@pytest.mark.parametrize(
    ("side", "count", "given", "expected"),
    [
        (300, 2000, {}, (LITE, 224, 0.25)),
        (300, 5000, {}, (LITE, 192, 0.25)),
        (300, 20_000, {}, (LITE, 160, 0.25)),
        (300, 2000, {"effort": "quick"}, (LITE, 96, 0.25)),
        (300, 20_000, {"effort": "best"}, (LITE, 224, 0.25)),
        (140, 2000, {}, (LITE, 128, 0.25)),
        (64, 2000, {}, ("small-cnn", None, None)),
        (32, 50_000, {}, ("large-cnn", None, None)),
        (32, 2000, {"image_size": 128}, ("small-cnn", 128, None)),
        (300, 2000, {"image_size": 64}, ("small-cnn", 64, None)),
        (300, 2000, {"image_size": 256, "fine_tune": 0}, (LITE, 256, 0)),
        (300, 2000, {"backbone": "small-cnn"}, ("small-cnn", None, None)),
        (32, 2000, {"backbone": LITE}, (LITE, 64, 0.25)),
    ],
)
def test_photographs_get_the_pretrained_network_unless_the_user_chose(side, count, given, expected):
    Image.new("RGB", (side * 4 // 3, side)).save("a.jpg")
    for content in ("a.jpg", np.zeros((side, side * 4 // 3, 3), np.uint8)):
        plan, again = plan_of(content, count), plan_of(content, count)
        chosen = choose_network(plan, Settings(**given))
        assert (chosen.backbone, chosen.image_size, chosen.fine_tune) == expected
        assert choose_network(again, chosen) == chosen
        assert again.notes == [note for note in plan.notes if "neither cached" not in note]
        assert any(f"{LITE} at {expected[1]} px" in note for note in plan.notes) == (expected[0] == LITE)


@pytest.mark.parametrize(
    ("side", "count", "given", "expected"),
    [
        (32, 30_000, {}, 140),
        (32, 30_000, {"effort": "best"}, 168),
        (32, 30_000, {"effort": "quick"}, 98),
        (32, 30_000, {"enlarge_to": 112}, 112),
        (128, 30_000, {}, 140),
    ],
)
def test_the_effort_sets_the_side_to_which_pictures_are_enlarged(side, count, given, expected, monkeypatch):
    monkeypatch.setattr(hub, "is_at_hand", lambda *_: True)
    plan = plan_of(np.zeros((side, side, 3), np.uint8), count)
    assert choose_network(plan, Settings(**given)).enlarged_side == expected


@pytest.mark.parametrize(("count", "expected"), [(300, "tc-resnet"), (6000, "tf-resnet")])
def test_many_clips_get_the_larger_network(count, expected):
    plan = DataPlan("audio", Listing("clips", {}), [Entry("a", "a", "a.wav")] * count, [], [], False, [])
    assert choose_network(plan, Settings()).backbone == expected


@pytest.mark.parametrize(
    ("modality", "side", "given", "expected"),
    [
        ("audio", 0, {}, "whisper-tiny"),
        ("audio", 0, {"backbone": "tc-resnet"}, "tc-resnet"),
        ("audio", 0, {"defense": "abl"}, "tc-resnet"),
        ("image", 128, {}, "dinov2-small"),
        ("image", 32, {}, "dinov2-small"),
        ("audio", 0, {"effort": "best"}, "whisper-base"),
    ],
)
def test_with_the_hub_its_networks_are_the_defaults_and_without_it_the_cost_is_said(
    modality, side, given, expected, monkeypatch
):
    entries = [Entry("a", "a", np.zeros((side, side, 3), np.uint8))] * 9
    offline, online = (DataPlan(modality, Listing("data", {}), entries, [], [], False, []) for _ in range(2))
    choose_network(offline, Settings(**given))
    assert any("less accurate" in note for note in offline.notes) == (set(given) <= {"effort"})
    monkeypatch.setattr(hub, "is_at_hand", lambda *_: True)
    assert choose_network(online, Settings(**given)).backbone == expected


@pytest.mark.parametrize(
    ("modality", "side", "given", "expected"),
    [
        ("audio", 0, {}, None),
        ("image", 128, {}, None),
        ("image", 32, {"fine_tune": 0}, None),
        ("image", 32, {"backbone": "dinov2-small"}, None),
        ("image", 32, {"effort": "quick"}, "small-cnn"),
    ],
)
def test_only_the_default_network_for_small_pictures_gets_a_rival(modality, side, given, expected, monkeypatch):
    monkeypatch.setattr(hub, "is_at_hand", lambda *_: True)
    plan = DataPlan(
        modality, Listing("data", {}), [Entry("a", "a", np.zeros((side, side, 3), np.uint8))], [], [], False, []
    )
    assert rival_for(plan, Settings(**given), choose_network(plan, Settings(**given))) == expected


def test_an_input_scale_needs_a_backbone_that_could_want_one():
    with pytest.raises(pgrl_mm.PgrlError, match="backbone_input is for"):
        choose_network(plan_of("missing.jpg", 9), Settings(backbone_input="0-1"))


@pytest.mark.parametrize(
    ("side", "given", "expected"), [(300, {}, 140), (120, {}, 120), (300, {"effort": "best"}, 168)]
)
def test_photographs_are_read_at_the_side_that_dinov2_sees(side, given, expected, monkeypatch):
    monkeypatch.setattr(hub, "is_at_hand", lambda *_: True)
    assert choose_network(plan_of(np.zeros((side, side, 3), np.uint8), 9), Settings(**given)).image_size == expected
