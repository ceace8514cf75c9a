import io
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from PIL import Image
from torch.utils.data import DataLoader, Subset, TensorDataset
from torchvision.datasets import ImageFolder
from torchvision.transforms import ToTensor

import pgrl_mm
from pgrl_mm.data.dataset import load_dataset, plan_again, plan_dataset
from pgrl_mm.data.loading import Loader, infer_format
from pgrl_mm.data.sources.lookup import open_source
from pgrl_mm.errors import PgrlError
from pgrl_mm.settings import IN_MEMORY, Settings
from tests.helpers import CLASSES, FORMS, arrays, write_classes

PIXELS, NUMBERS = arrays("image", 4)
WAVES = arrays("audio", 4)[0]
NAMES = [CLASSES[number] for number in NUMBERS]


class Records:
    """Offers what a data set of Hugging Face's does."""

    def __init__(self, key, samples, **more):
        self.features = {key: object(), "kind": SimpleNamespace(names=CLASSES)}
        self._rows = [{key: x, "kind": int(y), **more} for x, y in zip(samples, NUMBERS, strict=True)]

    def __len__(self):
        return len(self._rows)

    def __getitem__(self, row):
        return self._rows[row]


def files(modality):
    return sorted(write_classes(Path(modality), modality, 4).glob("*/*"))


def as_png(pixels):
    Image.fromarray(pixels).save(buffer := io.BytesIO(), "PNG")
    return buffer.getvalue()


def read(given, modality):
    entries = open_source(given).split("train")
    assert [entry.row for entry in entries] == list(range(12))
    x, entries = Loader(FORMS[modality]).decode(entries, "training")
    return x, [entry.label for entry in entries]


PICTURE_SETS = {
    "paths": lambda: (files("image"), NAMES),
    "an array of paths": lambda: (np.array(files("image"), dtype=str), np.array(NAMES, object)),
    "pairs": lambda: list(zip(PIXELS, NAMES, strict=True)),
    "pairs of paths": lambda: tuple(zip(files("image"), NAMES, strict=True)),
    "a tensor with a gradient": lambda: (torch.tensor(PIXELS / 255, requires_grad=True), NAMES),
    "ImageFolder": lambda: files("image") and ImageFolder("image"),
    "a subset of tensors": lambda: files("image") and Subset(ImageFolder("image", ToTensor()), range(12)),
    "records": lambda: Records("image", map(Image.fromarray, PIXELS)),
    "records of bytes": lambda: Records("img", [{"bytes": as_png(x), "path": None} for x in PIXELS]),
    "columns": lambda: {"File Name": files("image"), "Label": NAMES},
    "splits": lambda: {"train": (PIXELS, NAMES), "test": (PIXELS, NAMES)},
}
SOUND_SETS = {
    "paths": lambda: (list(map(str, files("audio"))), NAMES),
    "loaded files": lambda: ([(wave, 8000) for wave in WAVES], NAMES),
    "torchaudio's": lambda: [
        (torch.tensor(x[None] / 32768), 8000, y, "ann") for x, y in zip(WAVES, NAMES, strict=True)
    ],
    "records": lambda: Records("audio", [{"array": wave / 32768, "sampling_rate": 8000} for wave in WAVES]),
    "records of bytes": lambda: Records("audio", [{"bytes": file.read_bytes()} for file in files("audio")]),
}


@pytest.mark.parametrize(("kind", "name"), [*(("image", n) for n in PICTURE_SETS), *(("audio", n) for n in SOUND_SETS)])
def test_every_form_reads_the_same(kind, name):
    x, labels = read((PICTURE_SETS if kind == "image" else SOUND_SETS)[name](), kind)
    assert np.array_equal(x, PIXELS if kind == "image" else WAVES)
    assert labels == NAMES


def test_a_tensor_data_set_keeps_its_numbers():
    x, labels = read(TensorDataset(torch.tensor(PIXELS).permute(0, 3, 1, 2), torch.tensor(NUMBERS)), "image")
    assert np.array_equal(x, PIXELS)
    assert labels == list(map(str, NUMBERS))


def test_clips_of_unequal_length_are_padded_on_one_scale():
    clips = [wave[: 1200 + 100 * i].astype(int) for i, wave in enumerate(WAVES)]
    x, _ = read((clips, NAMES), "audio")
    assert all(np.array_equal(row, np.pad(clip, (0, 2400 - len(clip)))) for row, clip in zip(x, clips, strict=True))


def test_pictures_of_unequal_size_share_one_scale():
    x, _ = read(([np.full((8 + i, 9, 3), 20.0 * i + 1) for i in range(12)], NAMES), "image")
    assert x[:, 0, 0, 0].tolist() == [20 * i + 1 for i in range(12)]


def test_records_bring_their_subjects_and_rows():
    records = [{"x": x, "y": y, "speaker_id": i % 6} for i, (x, y) in enumerate(zip(PIXELS, NAMES, strict=True))]
    dataset = load_dataset(plan_dataset(Settings(), {"data": records}), FORMS["image"], Settings())
    assert np.array_equal(dataset.train.x, PIXELS[dataset.source_rows])
    assert len(set(zip(dataset.source_rows % 6, dataset.subjects, strict=True))) == len(set(dataset.subjects)) < 6


class Decoder:
    """Stands for Hugging Face's, each of which holds its file open."""

    alive = most = 0

    def __init__(self, wave):
        self._wave = wave
        Decoder.alive += 1
        Decoder.most = max(Decoder.most, Decoder.alive)

    def __del__(self):
        Decoder.alive -= 1

    def get_all_samples(self):
        return SimpleNamespace(data=torch.tensor(self._wave[None] / 32768), sample_rate=8000)


@pytest.mark.parametrize("item", [lambda x, y: {"audio": Decoder(x), "noisy": Decoder(x), "label": y}, None])
def test_an_item_is_let_go_before_the_next_is_fetched(item):
    class Lazy(Records):
        def __getitem__(self, row):
            return item(WAVES[row], NAMES[row]) if item else (Decoder(WAVES[row]), NAMES[row])

    Decoder.most = 0
    assert np.array_equal(read(Lazy("audio", WAVES), "audio")[0], WAVES)
    assert Decoder.most <= 4


@pytest.mark.parametrize("wrapped", [Decoder, lambda x: {"array": x, "sampling_rate": 8000}, lambda x: (x, 8000)])
def test_a_column_of_rates_yields_to_sound_that_brings_its_own(wrapped):
    assert np.array_equal(read(Records("audio", map(wrapped, WAVES), sampling_rate=16_000), "audio")[0], WAVES)
    entries = open_source(Records("audio", WAVES, sampling_rate=16_000)).entries()
    assert entries[0].content.rate == 16_000


def test_rows_that_are_labelled_minus_one_are_left_out_with_a_note():
    train, test = Records("image", PIXELS), Records("image", PIXELS)
    for row in [train[3], *test._rows]:
        row["kind"] = -1
    source = open_source({"train": train, "test": test})
    assert {split: len(entries) for split, entries in source.splits.items()} == {"train": 11}
    assert source.notes == ["Ignored 13 samples of the data in memory without a label, such as 'train/3'."]
    source = open_source({"train": (PIXELS, NUMBERS), "test": (PIXELS, [-1] * 12)})
    assert list(source.splits) == ["train"] and "Ignored 12 samples" in source.notes[0]


@pytest.mark.parametrize(
    ("fields", "column"),
    [
        (lambda i: (f"Ses01_{i}", NAMES[i % 12], f"speaker{i % 2}"), "4"),
        (lambda i: (f"speaker{i % 2}", NAMES[i % 12]), "4"),
        (lambda i: (NAMES[i % 12], f"speaker{i % 2}", i % 3), "3"),
        (lambda i: (f"transcript {i}",), None),
    ],
)
def test_a_tuple_whose_label_is_not_plain_is_asked_about(fields, column):
    items = [(WAVES[i % 12], 8000, *fields(i)) for i in range(24)]
    with pytest.raises(PgrlError, match=r"Which of the fields '3' .* is the label.*label_column"):
        open_source(items)
    if column:
        source = open_source(items, Settings(label_column=column))
        assert [entry.label for entry in source.entries()] == NAMES * 2


class Pets(list):
    classes = ("Abyssinian", "Beagle", "Bengal")


def test_class_names_that_may_be_of_another_target_are_asked_about():
    pets = Pets(zip(PIXELS, NUMBERS % 2, strict=True))
    with pytest.raises(PgrlError, match=r"only '0', '1'.*may not be their names"):
        open_source(pets)
    assert open_source(Subset(pets, range(8))).entries()[4].label == "Beagle"
    pets.bin_classes = ["Cat", "Dog"]
    for rows in (range(8), range(4, 8)):
        with pytest.raises(PgrlError, match="may not be their names"):
            open_source(Subset(pets, rows))


def test_a_run_is_planned_again_without_the_test_set_that_it_did_not_keep():
    plan = plan_again(Settings(data=IN_MEMORY, test=IN_MEMORY), (PIXELS, NAMES))
    assert (len(plan.train), plan.test) == (12, [])


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (PIXELS, "Add its labels"),
        (DataLoader(PIXELS), r"Pass its \.dataset"),
        (Records("image", [{"bytes": b"", "path": None}] * 12), "row 0 cannot be decoded"),
        (list(PIXELS), "an item of this list is a ndarray"),
        ((PIXELS, NAMES, NAMES), "got 3 items"),
        ((PIXELS, [*NAMES[1:], None]), "Row 11 of x has no label"),
        ((["gone.png"] * 12, NAMES), "none exists.*gone.png"),
        (([__file__] * 12, NAMES), "row 4, calls .* 'bee', but x, row 0, calls it 'ant'"),
        ([{"image": x, "colour": "red"} for x in PIXELS], "'colour' \\(red\\) is the label.*label_column"),
    ],
)
def test_what_is_no_labelled_data_is_refused(given, message):
    with pytest.raises(PgrlError, match=message):
        open_source(given)


@pytest.mark.parametrize("modality", [None, "image"])
def test_embeddings_are_pointed_to_the_audit(modality):
    with pytest.raises(PgrlError, match=r"pgrl_mm\.audit\(features, labels\)"):
        infer_format(
            "audio", open_source((torch.ones(12, 384), NAMES), Settings(modality=modality)).entries(), Settings()
        )


def test_a_torch_module_is_no_backbone():
    with pytest.raises(PgrlError, match=r"a torch module \(Flatten\)"):
        pgrl_mm.train((PIXELS, NAMES), backbone=torch.nn.Flatten())
