import pytest

from pgrl_mm.modalities.lookup import modality_for
from pgrl_mm.settings import Settings
from pgrl_mm.training.budget import resolve_budget
from tests.helpers import FORMS


@pytest.mark.parametrize(
    ("samples", "given", "expected"),
    [
        (500, {}, (30, 31, 0.08)),
        (20_000, {"epochs": 8}, (8, 128, 0.08)),
        (50_000, {}, (17, 256, 0.036)),
        (50_000, {"backbone": "small-cnn"}, (15, 128, 0.02)),
        (20_000, {}, (30, 128, 0.026)),
        (500_000, {}, (10, 256, 0.02)),
        (50_000, {"learning_rate": 0.3}, (17, 256, 0.3)),
        (50_000, {"optimizer": "adam"}, (17, 256, 0.002)),
        (2096, {"backbone": "efficientnet-lite0"}, (6, 32, 0.004)),
        (21_000, {"backbone": "efficientnet-lite0"}, (6, 64, 0.004)),
        (6000, {"backbone": "resnet18.a1_in1k", "fine_tune": 0.75}, (6, 64, 0.001)),
        (30_000, {"backbone": "resnet18.a1_in1k", "fine_tune": 0.75}, (3, 64, 0.001)),
        (500_000, {"backbone": "resnet18.a1_in1k", "fine_tune": 0.75}, (2, 64, 0.001)),
        (600, {"backbone": "resnet18", "weights": "w.pt"}, (20, 16, 0.001)),
        (600, {"backbone": "efficientnet-lite0", "epochs": 3, "optimizer": "sgd"}, (3, 16, 0.01)),
    ],
)
def test_epochs_batch_and_rate_adapt_to_the_data_unless_given(samples, given, expected):
    settings = resolve_budget(Settings(**given), modality_for(FORMS["image"]), samples)
    assert (settings.epochs, settings.batch_size, settings.learning_rate) == expected
