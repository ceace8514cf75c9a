import numpy as np
import pytest
import torch

from pgrl_mm.backend import keras
from pgrl_mm.modalities.audio.front_end import SILENCE
from pgrl_mm.modalities.image.contrastive import contrastive_view
from pgrl_mm.modalities.lookup import modality_for
from tests.helpers import FORMS, arrays


@pytest.fixture(autouse=True)
def _seed():
    torch.manual_seed(0)


@pytest.mark.parametrize("view", ["weak", "strong", "contrastive", "blurred", "warped"])
def test_views_are_random_and_leave_their_input_alone(modality, view):
    kind = modality_for(FORMS[modality])
    prepared = torch.from_numpy(kind.prepare(arrays(modality, 4)[0]))
    before = prepared.clone()
    first, second = kind.view(prepared, view), kind.view(prepared, view)
    assert first.shape == (12, *kind.input_shape)
    assert not torch.equal(first, second)
    assert torch.equal(prepared, before)


@pytest.mark.parametrize("channels", [1, 3])
def test_a_contrastive_view_keeps_grey_grey_and_varies_its_brightness(channels):
    view = contrastive_view(torch.full((500, 20, 24, channels), 100), flip=True, blur=True).flatten(1)
    assert (view.amax(dim=1) - view.amin(dim=1)).max() < 0.01
    assert [view.min(), view.median(), view.max()] == pytest.approx([60, 100, 140], abs=1)


def test_a_fifth_of_contrastive_views_lose_their_colour():
    view = contrastive_view(torch.tensor([150, 90, 60]).expand(2000, 4, 4, 3), flip=True, blur=False)
    assert (view[:, 0, 0].std(dim=1) < 0.01).float().mean() == pytest.approx(0.2, abs=0.03)


@pytest.mark.parametrize(("flip", "share"), [(False, 0), (True, 0.5)])
def test_contrastive_crops_are_mirrored_only_where_the_data_allows(flip, share):
    ramp = torch.linspace(50, 150, 16).view(1, 1, 16, 1).expand(1000, 16, 16, 1)
    view = contrastive_view(ramp, flip, blur=False)
    assert (view[:, 0, 0] > view[:, 0, -1]).float().mean() == pytest.approx(share, abs=0.05)


def test_blur_softens_a_checkerboard():
    board = (100 + 50 * (np.indices((32, 32)).sum(axis=0) % 2))[None, ..., None].repeat(200, axis=0)
    sharp, soft = (contrastive_view(torch.tensor(board), True, blur).diff(dim=2).abs().mean() for blur in (False, True))
    assert soft < 0.8 * sharp


def test_warping_moves_a_steady_tone_to_another_band():
    kind = modality_for(FORMS["audio"])
    tone = torch.zeros(50, *kind.input_shape).index_fill(2, torch.tensor(30), 9)
    assert len(kind.view(tone, "warped").sum(dim=1).argmax(dim=1).unique()) > 15


@pytest.mark.parametrize("view", ["weak", "strong", "contrastive", "blurred", "warped"])
def test_audio_masks_write_silence(view):
    kind = modality_for(FORMS["audio"])
    levels = kind.view(torch.full((50, *kind.input_shape), 5.0), view)
    assert levels[levels < 4].unique().tolist() == pytest.approx([SILENCE])


def test_prepared_audio_is_what_the_saved_front_end_computes():
    kind, stored = modality_for(FORMS["audio"]), arrays("audio", 2)[0]
    raw = keras.Input(kind.form.shape)
    expected = keras.Model(raw, kind.front_end(raw)).predict(kind.form.to_float(stored), verbose=0)
    np.testing.assert_allclose(kind.prepare(stored), expected, atol=5e-3)


def test_a_recordings_level_changes_nothing():
    modality, stored = modality_for(FORMS["audio"]), arrays("audio", 2)[0]
    loud, quiet = (
        modality.prepare(FORMS["audio"].to_stored(gain * FORMS["audio"].to_float(stored))) for gain in (1, 0.2)
    )
    assert np.abs(loud - quiet).mean() < 0.01
