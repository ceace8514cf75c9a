import base64
import io

import numpy as np
import pytest
import soundfile
from PIL import Image

from pgrl_mm.modalities.audio.format import AudioFormat
from pgrl_mm.reporting.previews import preview, signal_preview
from tests.helpers import FORMS


def opened(uri):
    return io.BytesIO(base64.b64decode(uri.partition(",")[2]))


@pytest.mark.parametrize(("rate", "length"), [(16_000, 100), (10_000, 10_000), (96_000, 48_000)])
def test_a_faint_repeated_sound_is_played_aloud_at_its_own_pitch(rate, length):
    signal = 1e-4 * np.sin(2 * np.pi * 1000 * np.arange(length) / rate)
    wave, played_at = soundfile.read(
        opened(signal_preview(signal, AudioFormat(sample_rate=rate, length=rate))["sound"])
    )
    assert 0.2 < np.abs(wave).max() < 0.4
    assert np.abs(np.fft.rfft(wave)).argmax() * played_at / len(wave) == pytest.approx(1000, abs=20)


@pytest.mark.parametrize("channels", [1, 3])
def test_a_faint_pattern_is_shown_with_its_signs_around_grey(channels):
    signal = np.zeros((16, 16, channels))
    signal[0, 0], signal[0, 1] = 0.5, -0.5
    picture = Image.open(opened(signal_preview(signal, FORMS["image"])["picture"])).convert("L")
    assert np.asarray(picture)[0, :3].tolist() == [255, 0, 128]


def test_padding_is_grey_and_its_edge_is_no_click():
    form, tone = FORMS["audio"], 0.3 * np.cos(2 * np.pi * 500 * np.arange(1201) / 8000)
    picture = np.asarray(
        Image.open(opened(preview(form.to_stored(np.pad(tone, (0, 1199))), form).picture)).convert("L")
    )
    half = picture.shape[1] // 2
    assert picture[:, half + 2 :].min() > 220 and picture[:60, :half].max() < 20
