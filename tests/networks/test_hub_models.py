"""Published networks and their parts, beside independent implementations."""

from functools import partial

import numpy as np
import pytest
import torch
from torchaudio.functional import resample
from torchvision.transforms.functional import normalize

from pgrl_mm.backbones import BACKBONES
from pgrl_mm.backend import keras
from pgrl_mm.modalities.audio.format import AudioFormat
from pgrl_mm.modalities.audio.front_end import BANDS
from pgrl_mm.modalities.audio.speech import DYNAMIC_RANGE, TO_WHISPER, SpeechModality
from pgrl_mm.modalities.image.format import ImageFormat
from pgrl_mm.networks import hub
from pgrl_mm.networks.fused import FusedModel
from pgrl_mm.networks.pretrained import modality_of
from pgrl_mm.networks.probe import Probe, build_network


def network_of(name, form, fine_tune):
    backbone = BACKBONES.load(name).with_settings(fine_tune, None)
    return build_network(modality_of(backbone, form), backbone, 2)


def assert_both_paths_give(expected, network, view):
    for features in (network(view, training=False).features, network.backbone(view)):
        torch.testing.assert_close(features, expected, atol=1e-3, rtol=1e-3)


def published(kind, name):
    repository, revision, _ = hub.source_of(name)
    return kind.from_pretrained(repository, revision=revision, use_safetensors=True).eval()


def pictures(height, width):
    """Our view of two pictures, and the references' input."""
    coarse = torch.rand(2, 3, 9, 9, generator=torch.Generator().manual_seed(0))
    pixels = (torch.nn.functional.interpolate(coarse, (height, width), mode="bilinear") * 255).round()
    return pixels.permute(0, 2, 3, 1) / 64 - 2, normalize(pixels / 255, (0.485, 0.456, 0.406), (0.229, 0.224, 0.225))


def sound(rate, seconds=1.0):
    """Two clips of swelling noise over a rising tone, as they are stored, and at the level to which all are brought."""
    time = np.arange(round(rate * seconds)) / rate
    noise = np.random.default_rng(0).normal(size=(2, len(time))) * (0.03 + 0.02 * np.sin(9 * time))
    form = AudioFormat(sample_rate=rate, length=len(time))
    waves = noise + 0.3 * np.sin(2 * np.pi * (300 + 900 * time) * time)
    return form, form.to_stored(0.3 * waves / np.abs(waves).max(axis=1, keepdims=True))


@pytest.mark.hub
@pytest.mark.parametrize(
    ("size", "resized", "fine_tune"), [((224, 224), (224, 224), 0), ((64, 160), (140, 154), 0.25)], ids=str
)
@torch.no_grad()
def test_dinov2_gives_the_features_of_transformers(size, resized, fine_tune):
    from transformers import Dinov2Model

    reference, (view, inputs) = published(Dinov2Model, "dinov2-small"), pictures(*size)
    resize, grid = partial(torch.nn.functional.interpolate, mode="bicubic"), [side // 14 for side in resized]
    table = reference.embeddings.position_embeddings
    trained = resize(table[:, 1:].mT.unflatten(2, (37, 37)), scale_factor=16.1 / 37)
    positions = torch.cat([table[:, :1], resize(trained, grid, antialias=True).flatten(2).mT], dim=1)
    reference.embeddings.interpolate_pos_encoding = lambda *_: positions
    states = reference(resize(inputs, resized, antialias=True), output_hidden_states=True).hidden_states
    parts = []
    for block in (12, 9, 6, 3):
        first, patches = (tokens := reference.layernorm(states[block]))[:, 0], tokens[:, 1:]
        parts += [first] * (block >= 9) + [patches.mean(dim=1), (patches.var(dim=1, correction=0) + 1e-6).sqrt()]
        quarters = torch.nn.functional.adaptive_avg_pool2d(patches.mT.unflatten(2, grid), 2)
        parts += [quarters.flatten(2).mT.flatten(1)] * (block == 9)
    expected = torch.cat(parts[:2] if fine_tune else parts, dim=1)
    network = network_of("dinov2-small", ImageFormat(height=size[0], width=size[1], channels=3), fine_tune)
    assert isinstance(network, Probe) == (not fine_tune)
    assert_both_paths_give(expected, network, view)


@pytest.mark.hub
@pytest.mark.parametrize(
    ("name", "seconds", "fine_tune"), [("whisper-tiny", 1, 0), ("whisper-tiny", 0.51, 0.25), ("whisper-base", 1, 0)]
)
@torch.no_grad()
def test_whisper_gives_the_features_of_transformers(name, seconds, fine_tune):
    from transformers import WhisperModel

    form, stored = sound(16_000, seconds)
    stored[1, form.length // 2 :] = 0  # silence, which Whisper raises to a floor
    network = network_of(name, form, fine_tune)
    view = torch.from_numpy(network.modality.prepare(stored)).float()
    bands = torch.from_numpy(in_whispers_units(view.numpy())).mT
    bands = torch.nn.functional.pad(bands, (0, bands.shape[2] % 2))  # it insists on an even length
    encoder, places = published(WhisperModel, name).encoder, bands.shape[2] // 2
    encoder.config.max_source_positions = places
    encoder.embed_positions = torch.nn.Embedding.from_pretrained(encoder.embed_positions.weight[:places])
    encoder.conv1.register_forward_pre_hook(lambda _, inputs: inputs[0][..., : view.shape[1]])
    stem = []
    encoder.conv2.register_forward_hook(lambda *call: stem.append(torch.nn.functional.gelu(call[2]).mT))
    states = encoder(bands, output_hidden_states=True)
    parts = [states.last_hidden_state]
    parts = parts if fine_tune else [*parts, *states.hidden_states[-2:0:-1], *stem, view[..., :BANDS]]
    summaries = [(part.mean(dim=1), (part.var(dim=1, correction=0) + 1e-6).sqrt()) for part in parts]
    assert isinstance(network, Probe) == (not fine_tune)
    assert_both_paths_give(torch.cat([half for pair in summaries for half in pair], dim=1), network, view)


@pytest.mark.hub
@pytest.mark.parametrize(
    ("name", "side", "fine_tune"),
    [("resnet18.a1_in1k", 97, 0), ("resnet18.a1_in1k", 32, 0.75), ("resnet50.a1_in1k", 64, 0.25)],
)
@torch.no_grad()
def test_a_resnet_gives_the_features_of_timm(name, side, fine_tune):
    import timm

    source = {"file": str(hub.fetch(name))}
    reference = timm.create_model(name, pretrained=True, pretrained_cfg_overlay=source, num_classes=0).eval()
    assert (reference.pretrained_cfg["mean"], reference.pretrained_cfg["std"][0]) == ((0.485, 0.456, 0.406), 0.229)
    view, inputs = pictures(side, side)
    network = network_of(name, ImageFormat(height=side, width=side, channels=3), fine_tune)
    enlarged = torch.nn.functional.interpolate(inputs, 64, mode="bicubic") if side < 64 else inputs
    assert_both_paths_give(reference(enlarged), network, view)


def in_whispers_units(prepared):
    bands = prepared[..., BANDS:].astype(np.float32) * TO_WHISPER[0] + TO_WHISPER[1]
    return np.maximum(bands, bands.max(axis=(1, 2), keepdims=True) - DYNAMIC_RANGE)


def whispers_own_bands(waves, starts):
    """Of the frames that start at these samples. Whisper centres its frames, 200 samples after their starts."""
    from transformers import WhisperFeatureExtractor

    extract = WhisperFeatureExtractor()
    frames = np.concatenate([np.pad(waves[:, start : start + 400], ((0, 0), (120, 120))) for start in starts], axis=1)
    bands = extract(list(frames), sampling_rate=16_000, padding="longest", truncation=False, return_tensors="np")
    return bands.input_features.transpose(0, 2, 1)[:, 2::4]


def test_at_16_khz_the_bands_are_whispers():
    from transformers import WhisperFeatureExtractor

    form, stored = sound(16_000)
    ours = in_whispers_units(SpeechModality(form).prepare(stored))
    # Whisper centres frame i on sample 160 i, and ours starts there.
    theirs = WhisperFeatureExtractor()(list(form.to_float(stored)[:, 200:]), sampling_rate=16_000, return_tensors="np")
    theirs = theirs.input_features.transpose(0, 2, 1)[:, : ours.shape[1]]
    np.testing.assert_allclose(ours[:, 2:], theirs[:, 2:], atol=2e-3)  # its first two reach into its padding


@pytest.mark.parametrize(("rate", "heard"), [(8_000, 61), (22_050, 79), (44_100, 79)])
def test_at_other_rates_the_bands_are_those_of_the_resampled_sound(rate, heard):
    """The band at the lower Nyquist frequency is left out, since a real resampler's filter dims it."""
    form, stored = sound(rate)
    ours = in_whispers_units(SpeechModality(form).prepare(stored))
    waves = resample(torch.from_numpy(form.to_float(stored)), rate, 16_000, lowpass_filter_width=128, rolloff=1.0)
    starts = np.arange(ours.shape[1]) * round(rate / 100) * 16_000 / rate  # a step is a whole number of samples
    theirs = whispers_own_bands(waves.numpy(), starts.round().astype(int))
    assert np.abs(ours - theirs)[..., :heard].mean() < 1e-3
    np.testing.assert_allclose(ours[..., :heard], theirs[..., :heard], atol=0.03)
    np.testing.assert_allclose(ours[..., heard + 4 :], theirs[..., heard + 4 :], atol=0.03)


@pytest.mark.parametrize(("rate", "seconds"), [(8_000, 0.3), (11_025, 0.3), (16_000, 0.1), (44_100, 0.304)])
def test_the_saved_front_end_gives_the_prepared_bands(rate, seconds):
    form, stored = sound(rate, seconds)
    modality, raw = SpeechModality(form), keras.Input(form.shape)
    model, waves = keras.Model(raw, modality.front_end(raw)), torch.from_numpy(form.to_float(stored))
    prepared = torch.from_numpy(modality.prepare(stored)).float()
    assert prepared.shape[1:] == modality.input_shape
    for forward in (model, FusedModel(model)):
        torch.testing.assert_close(forward(waves), prepared, atol=5e-3, rtol=0)


def test_an_ultrasonic_tone_shows_in_the_searched_bands_and_not_in_whispers():
    form, stored = sound(44_100)
    tone = 0.1 * np.sin(2 * np.pi * 21_000 * np.arange(form.length) / form.sample_rate)
    modality = SpeechModality(form)
    change = modality.prepare(form.to_stored(form.to_float(stored) + tone)) - modality.prepare(stored)
    assert modality.searched(change).shape[2] == BANDS
    assert modality.searched(change).max(axis=2).min() > 0.3
    heard = change[..., BANDS:]  # the tone raises the peak, which lowers the level of all else alike
    assert np.abs(heard - np.median(heard, axis=(1, 2), keepdims=True)).max() < 0.01
