import re
from pathlib import Path

import numpy as np
import pytest
import torch
import torchvision
from safetensors.torch import save_file

import pgrl_mm
from pgrl_mm.backend import keras
from pgrl_mm.modalities.image.format import ImageFormat
from pgrl_mm.modalities.lookup import modality_for
from pgrl_mm.networks import hub
from pgrl_mm.networks.adapted import Adapted
from pgrl_mm.networks.graph import has_kernel
from pgrl_mm.networks.image import efficientnet
from pgrl_mm.networks.probe import build_network
from pgrl_mm.settings import Settings
from pgrl_mm.workflows.train.backbone import open_backbone
from tests.helpers import arrays, cli


def network_of(backbone, side, channels=3):
    return build_network(modality_for(ImageFormat(height=side, width=side, channels=channels)), backbone, 2)


def waves(side):
    row, column, channel = np.ogrid[:side, :side, :3]
    pixels = 127.5 + 127.5 * np.sin(row / (5 + 3 * channel) + channel) * np.cos(column / (11 - 2 * channel))
    return torch.tensor(pixels.round()[None]).float()


def vary_batch_norms(reference):
    for module in reference.modules():
        if isinstance(module, torch.nn.BatchNorm2d):
            for tensor, middle in (
                (module.weight, 0.7),
                (module.bias, 0),
                (module.running_mean, 0),
                (module.running_var, 1),
            ):
                tensor.data.uniform_(middle - 0.2, middle + 0.2)


@pytest.mark.parametrize(("share", "trained"), [(0, 0), (0.25, 9), (1, 49)])
def test_efficientnet_gives_the_features_of_an_independent_implementation(share, trained):
    network = network_of(Adapted(efficientnet.efficientnet_lite0, fine_tune=share), 224)
    features = network(waves(224) / 64 - 2, training=False).features[0].detach()
    # From efficientnet-lite-pytorch 0.1.0 with the same weights.
    assert features.topk(6).indices.tolist() == [1259, 439, 31, 600, 515, 71]
    np.testing.assert_allclose(features.topk(6).values, [4.9489, 4.9189, 4.5717, 4.2743, 3.7870, 3.6490], atol=2e-4)
    assert features.mean() == pytest.approx(0.1322, abs=1e-4)
    calls = network._body.graph.calls
    assert sum(has_kernel(call.layer) and call.layer.trainable for call in calls) == trained
    assert len(network.activation_layers) == 33


def test_efficientnet_trains_in_bfloat16_and_keeps_its_folded_weights_exact():
    network, view = network_of(Adapted(efficientnet.efficientnet_lite0, fine_tune=0.5), 64), waves(64) / 64 - 2
    with torch.autocast("cpu", torch.bfloat16):
        loss = network(torch.cat([view, -view])).logits.square().mean()
    assert all(gradient.isfinite().all() for gradient in torch.autograd.grad(loss, network.parameters))
    torch.testing.assert_close(network(view, training=False).features, network.backbone(view), atol=1e-4, rtol=1e-3)


def test_altered_weights_are_refused(monkeypatch):
    monkeypatch.setattr(efficientnet, "_SHA256", "0" * 64)
    with pytest.raises(pgrl_mm.PgrlError, match=r"SHA-256 differs.*force-reinstall"):
        pgrl_mm.train(arrays("image"), backbone="efficientnet-lite0", defense="none")


def test_without_its_package_efficientnet_names_a_cure_and_then_gives_timms_features(monkeypatch):
    import timm

    assert hub.lite0_is_installed()
    assert hub.is_at_hand("efficientnet-lite0")
    monkeypatch.setattr(hub, "LITE0_PACKAGE", "a_package_that_is_not_installed")
    assert not hub.is_at_hand("efficientnet-lite0")
    with pytest.raises(hub.HubError, match=r"huggingface\.co/timm/tf_efficientnet_lite0\.in1k") as refusal:
        efficientnet.imagenet_weights()
    assert "--weights" not in str(refusal.value)

    torch.manual_seed(0)
    reference, pixels = timm.create_model("tf_efficientnet_lite0"), torch.cat([waves(97), 255 - waves(97)])
    inputs = (pixels.permute(0, 3, 1, 2) - 127) / 128
    vary_batch_norms(reference)
    with torch.no_grad():
        for _ in range(40):  # With statistics that do not fit, random layers lose their input.
            reference(inputs)
        expected = reference.eval().forward_features(inputs).mean(dim=(2, 3))
    assert (expected[0] - expected[1]).abs().mean() > 0.01
    folder = Path(re.search(r"in1k in (.+)\.$", str(refusal.value))[1])
    folder.mkdir(parents=True)
    save_file(reference.state_dict(), folder / hub.WEIGHTS_FILE)
    features = network_of(efficientnet.efficientnet_lite0, 97)(pixels / 64 - 2, training=False).features
    torch.testing.assert_close(features, expected, atol=1e-3, rtol=1e-3)


@pytest.mark.parametrize(("name", "side", "channels"), [("resnet18", 65, 1), ("resnet50", 64, 3)])
def test_a_torchvision_state_dict_gives_torchvisions_features(name, side, channels):
    torch.manual_seed(0)
    reference = getattr(torchvision.models, name)().eval()
    vary_batch_norms(reference)
    torch.save(reference.state_dict(), "weights.pt")
    reference.fc = torch.nn.Identity()
    pixels = waves(side)[..., :channels]
    normalize = torchvision.transforms.Normalize((0.485, 0.456, 0.406), (0.229, 0.224, 0.225))
    expected = reference(normalize(pixels.expand(-1, -1, -1, 3).permute(0, 3, 1, 2) / 255))
    backbone, _ = open_backbone(Settings(backbone=name, weights="weights.pt", fine_tune=0.25), None)
    network = network_of(backbone, side, channels)
    torch.testing.assert_close(network(pixels / 64 - 2, training=False).features, expected, atol=1e-4, rtol=1e-3)
    torch.testing.assert_close(network.backbone(pixels / 64 - 2), expected, atol=1e-4, rtol=1e-3)
    keras.utils.clear_session()


@pytest.mark.parametrize(
    ("content", "backbone", "message"),
    [
        (lambda: torchvision.models.resnet34().state_dict(), "resnet18", "more layers, such as layer1.2"),
        (lambda: {"conv1.weight": torch.zeros(64, 1, 7, 7)}, "resnet50", "conv1.weight has the shape (64, 1, 7, 7)"),
        (lambda: {"stem": torch.zeros(1)}, "resnet18", "it has no conv1.weight"),
        (lambda: torch.nn.Linear(1, 1), "resnet18", "could run code"),
        (lambda: [1], "resnet18", "holds no state dict"),
        (dict, "small-cnn", "--backbone resnet18"),
        (None, "resnet18", "does not exist"),
    ],
)
def test_wrong_weights_are_explained(content, backbone, message, folders, tmp_path):
    if content:
        torch.save(content(), "w.pt")
    options = ("--data", folders["image"], "--backbone", backbone, "--weights", "w.pt", "--out", "run")
    assert message in cli("train", *options, status=2).output
    assert not (tmp_path / "run/run.json").exists()
