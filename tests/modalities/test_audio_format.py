from pathlib import Path

import numpy as np
import pytest
import soundfile
from hypothesis import given
from hypothesis import strategies as st

from pgrl_mm.errors import UnreadableError
from pgrl_mm.modalities.audio.format import AudioFormat
from pgrl_mm.modalities.formats import Recording

FORM = AudioFormat(sample_rate=16_000, length=16_000)


def sine(rate=16_000, seconds=1.0):
    return 0.5 * np.sin(2 * np.pi * 440 * np.arange(int(rate * seconds)) / rate)


def error_against_sine(stored):
    return np.abs(FORM.to_float(stored) - sine())[500:-500].max()


@pytest.mark.parametrize(
    ("name", "subtype", "tolerance"),
    [
        *(("a.wav", subtype, 1e-4) for subtype in ("PCM_16", "PCM_24", "PCM_32", "FLOAT", "DOUBLE")),
        ("a.wav", "PCM_U8", 0.01),
        ("a.flac", None, 1e-4),
        ("a.ogg", None, 0.05),
        ("a.mp3", None, 0.05),
    ],
)
def test_every_kind_of_file_gives_the_same_waveform(name, subtype, tolerance):
    soundfile.write(name, sine(), 16_000, subtype)
    assert error_against_sine(FORM.decode(name)[0]) < tolerance


@pytest.mark.parametrize("rate", [8000, 22_050, 44_100, 44_101, 48_000])
def test_other_rates_and_stereo_are_converted_and_reported(rate):
    soundfile.write("a.wav", np.stack([sine(rate, 2)] * 2, axis=1), rate)
    stored, changes = FORM.decode("a.wav")
    assert error_against_sine(stored) < 0.005
    assert changes == ["mixed to mono", "resampled", "cut"]


def test_silence_is_a_sample_like_any_other():
    soundfile.write("a.wav", np.zeros(100), 16_000)
    stored, changes = FORM.decode("a.wav")
    assert (stored.shape, stored.any(), changes) == ((16_000,), False, ["silent", "padded"])


@pytest.mark.parametrize("kind", ["wav", "flac", "ogg", "mp3"])
@pytest.mark.parametrize("kept", [0, 0.01, 0.5])
def test_a_truncated_file_is_unreadable(kind, kept):
    path = Path(f"a.{kind}")
    soundfile.write(path, np.random.default_rng(0).uniform(-0.5, 0.5, 16_000), 16_000)
    path.write_bytes(path.read_bytes()[: int(kept * path.stat().st_size)])
    with pytest.raises(UnreadableError):
        FORM.decode(str(path))


def test_a_wav_from_a_pipe_is_not_mistaken_for_a_truncated_one():
    soundfile.write("a.wav", sine(), 16_000)
    content = bytearray(Path("a.wav").read_bytes())
    content[4:8] = content[40:44] = b"\xff" * 4
    Path("a.wav").write_bytes(content)
    assert error_against_sine(FORM.decode("a.wav")[0]) < 1e-4


@pytest.mark.parametrize(
    ("wave", "rate", "cause"),
    [
        (np.array([0, np.nan]), 16_000, "not finite"),
        (np.zeros(0), 16_000, "no sound"),
        (np.zeros(3_601_000), 1000, "3600 s"),
    ],
)
def test_causes_are_named(wave, rate, cause):
    soundfile.write("a.wav", wave, rate, "FLOAT")
    with pytest.raises(UnreadableError, match=cause):
        FORM.decode("a.wav")


@given(
    frames=st.integers(1, 30_000),
    rate=st.sampled_from([8000, 11_025, 16_000, 48_000]),
    gain=st.floats(0.01, 1e4),
)
def test_any_recording_fits_the_format_without_clipping(frames, rate, gain):
    stored, _ = FORM.decode(Recording(gain * sine(rate, 4)[:frames], rate))
    assert (stored.shape, stored.dtype) == (FORM.shape, np.int16)
    assert gain < 3.1 or (np.abs(stored.astype(int)) >= 32767).mean() < 0.1
