import io
from pathlib import Path

import av
import numpy as np
import pytest
import soundfile
from hypothesis import given
from hypothesis import strategies as st

from pgrl_mm.data.listing import Entry
from pgrl_mm.data.loading import Loader
from pgrl_mm.data.sources.lookup import open_source
from pgrl_mm.errors import UnreadableError
from pgrl_mm.modalities.audio import sounds
from pgrl_mm.modalities.audio.format import AudioFormat
from pgrl_mm.modalities.formats import Recording
from pgrl_mm.settings import Settings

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


def test_an_ogg_file_whose_last_page_is_whole_but_unmarked_is_read():
    content = encoded(np.random.default_rng(0).uniform(-0.5, 0.5, 80_000), "OGG")
    whole, unmarked = decoded(content, "whole.ogg"), decoded(content[: content.rfind(b"OggS")], "unmarked.ogg")
    assert np.array_equal(unmarked, whole)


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


INFERRED = AudioFormat.infer([Recording(sine(), 16_000)], Settings())


def encoded(wave, kind, **options):
    buffer = io.BytesIO()
    soundfile.write(buffer, wave, 16_000, format=kind, **options)
    return buffer.getvalue()


def decoded(content, name, form=INFERRED):
    Path(name).write_bytes(content)
    return form.decode(name)[0]


def id3(size):
    return b"ID3\3\0\0\0\0\0" + bytes([size]) + bytes(size)


@pytest.mark.parametrize(
    ("kind", "change"),
    [
        ("WAV", lambda c: c[:4] + b"\x24\0\0\0" + c[8:40] + bytes(4) + c[44:]),
        ("WAV", lambda c: c[:4] + bytes(4) + c[8:40] + bytes(4) + c[44:]),
        ("FLAC", lambda c: c[:21] + bytes([c[21] & 0xF0]) + bytes(20) + c[42:]),
        ("FLAC", lambda c: id3(20) + c + b"TAG" + bytes(125)),
        ("MP3", lambda c: id3(20) + c + b"TAG" + bytes(125)),
        ("OGG", lambda c: c + b"TAG" + bytes(125)),
    ],
)
def test_unfinished_headers_and_tags_change_nothing(kind, change):
    content = encoded(sine(), kind)
    assert np.array_equal(decoded(change(content), f"odd.{kind}"), decoded(content, f"plain.{kind}"))


@pytest.mark.parametrize(
    ("kind", "before"), [("MP3", id3(20) + bytes(3000)), ("MP3", id3(20) + id3(9) + b" " * 40), ("OGG", id3(20))]
)
def test_sound_is_found_behind_stray_bytes(kind, before):
    wave = INFERRED.to_float(decoded(before + encoded(sine(), kind), f"odd.{kind}"))
    assert np.abs(np.fft.rfft(wave)).argmax() == 440
    assert wave[2000:].std() == pytest.approx(sine().std(), rel=0.05)


def test_a_playlist_is_not_followed():
    soundfile.write("other.wav", sine(), 16_000)
    with pytest.raises(UnreadableError, match="not audio"):
        decoded(b"ffconcat version 1.0\nfile other.wav\n", "list.wav")


@pytest.mark.parametrize("silence", [0, 4000])
@pytest.mark.parametrize("tail", [b"", b"TAG" + bytes(125)])
def test_a_variable_rate_mp3_without_a_length_frame_is_read_whole(silence, tail):
    wave = np.concatenate([np.zeros(silence), np.random.default_rng(0).normal(0, 0.2, 2000), sine(seconds=2)])
    content = encoded(wave, "MP3", bitrate_mode="VARIABLE", compression_level=0.2)
    Path("a.mp3").write_bytes(content[content.index(content[:2], content.index(b"Xing")) :] + tail)
    form = AudioFormat.infer(["a.mp3"], Settings())
    assert 0 <= form.length - len(wave) < 2304
    assert form.to_float(form.decode("a.mp3")[0])[-6000:-2400].std() == pytest.approx(sine().std(), rel=0.05)


def write_with_ffmpeg(name, wave, codec="aac", kind=None, **options):
    with av.open(name, "w", format=kind, options=options) as container:
        track = container.add_stream(codec, rate=16_000, layout="mono")
        frame = av.AudioFrame.from_ndarray(wave[None].astype("f4"), format="fltp", layout="mono")
        frame.sample_rate, frame.pts = 16_000, 0
        container.mux(track.encode(frame) + track.encode(None))


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("a.m4a", {}),
        ("a.aac", {}),
        ("a.mp4", {"movflags": "frag_keyframe+empty_moov"}),
        ("a.webm", {"codec": "libopus"}),
        ("a.webm", {"codec": "libopus", "live": "1"}),
        ("a.wav", {"codec": "libopus", "kind": "webm", "live": "1"}),
        ("a.oga", {"codec": "flac"}),
        ("a.wav", {"codec": "mp3"}),
    ],
)
def test_what_phones_and_browsers_record(name, options):
    write_with_ffmpeg(name, sine(), **options)
    wave = INFERRED.to_float(INFERRED.decode(name)[0])
    assert np.abs(np.fft.rfft(wave)).argmax() == 440
    assert wave[2000:].std() == pytest.approx(sine().std(), rel=0.05)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("a.m4a", {}),
        ("a.m4a", {"movflags": "faststart"}),
        ("a.webm", {"codec": "libopus"}),
        ("a.wav", {"codec": "mp3"}),
    ],
)
def test_a_truncated_recording_is_unreadable(name, options):
    write_with_ffmpeg(name, sine(seconds=4), **options)
    content = Path(name).read_bytes()
    with pytest.raises(UnreadableError, match="truncated"):
        decoded(content[: len(content) // 2], name)


def test_a_film_in_a_class_folder_is_no_sample():
    Path("data/yes").mkdir(parents=True)
    write_with_ffmpeg("data/yes/a.mp4", sine())
    write_with_ffmpeg("data/yes/b.webm", sine(), "libopus")
    with av.open("data/yes/film.mp4", "w") as film:
        sound, pictures = film.add_stream("aac", rate=16_000), film.add_stream("mpeg4", width=16, height=16)
        frame = av.AudioFrame.from_ndarray(sine()[None].astype("f4"), format="fltp", layout="mono")
        frame.sample_rate = 16_000
        film.mux(sound.encode(frame) + pictures.encode(av.VideoFrame(16, 16)) + pictures.encode(None))
    source = open_source("data")
    assert [entry.path for entry in source.entries()] == ["yes/a.mp4", "yes/b.webm"]
    assert "1 files of other kinds" in source.notes[0]


@pytest.mark.parametrize(("gain", "expected"), [(-1, 1), (-0.5, 0.75), (0, 0.5), (1, 1)])
def test_opposed_channels_do_not_cancel(gain, expected):
    stored, _ = INFERRED.decode(Recording(np.stack([sine(), gain * sine()], axis=1), 16_000))
    assert np.abs(INFERRED.to_float(stored) - expected * sine()).max() < 1e-4


@pytest.mark.parametrize("name", ["a.wav", "a.mp3", "a.ogg", "a.m4a"])
@pytest.mark.parametrize("second", [0, 17, 19.5])
def test_a_long_recording_keeps_its_event(name, second, monkeypatch):
    monkeypatch.setattr(sounds, "_HELD_VALUES", 10_000)
    wave, start = np.random.default_rng(0).normal(0, 0.002, 20 * 16_000), int(second * 16_000)
    wave[start : start + 8000] += sine(seconds=0.5)
    write_with_ffmpeg(name, wave) if name == "a.m4a" else soundfile.write(name, wave, 16_000)
    stored, (cut,) = INFERRED.decode(name)
    assert (INFERRED.to_float(stored) ** 2).sum() == pytest.approx((sine(seconds=0.5) ** 2).sum(), rel=0.1)
    assert (cut.lost_seconds, cut.lost_energy) == pytest.approx((19, 0), abs=0.1)


def test_a_steady_sound_keeps_its_start_as_does_any_in_a_format_that_records_no_choice():
    steady = np.random.default_rng(0).normal(0, 0.1, 48_000)
    assert np.array_equal(INFERRED.decode(Recording(steady, 16_000))[0], FORM.to_stored(steady[:16_000].astype("f4")))
    assert not FORM.decode(Recording(np.concatenate([np.zeros(16_000), sine()]), 16_000))[0].any()
    assert INFERRED.at_rate(44_100).keep == "loudest"


@pytest.mark.parametrize(
    ("rate", "target", "pitch", "level", "noted"),
    [
        (256_000, 48_000, 50_000, 0.1, True),
        (44_100, 16_000, 12_000, 0.4, True),
        (44_100, 16_000, 12_000, 0.1, False),
        (96_000, 48_000, 9000, 0.4, False),
    ],
)
def test_sound_that_resampling_removes_is_noted(rate, target, pitch, level, noted):
    phase = 2 * np.pi * np.arange(rate // 4) / rate
    soundfile.write("call.wav", level * np.sin(pitch * phase) + 0.4 * np.sin(2000 * phase), rate)
    loader = Loader(AudioFormat(sample_rate=target, length=target // 4))
    loader.decode([Entry("call.wav", "bat", "call.wav")], "training")
    assert any("--set sample_rate" in note for note in loader.notes()) == noted
