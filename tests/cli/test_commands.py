import csv
import io
import json
import re
import shutil
from pathlib import Path

import pytest

import pgrl_mm
from pgrl_mm.backbones import BACKBONES
from pgrl_mm.catalog import ATTACKS, DEFENSES
from tests.helpers import cli, python, write_classes

HEAVY_MODULES = """
import sys
from pgrl_mm_cli import main
for arguments in sys.argv[1:]:
    try:
        main(arguments.split())
    except SystemExit:
        pass
print("imported:", *sorted({"keras", "torch", "umap"} & set(sys.modules)))
"""


def test_help_and_usage_errors_import_nothing_heavy():
    commands = [
        "--help",
        "train --help",
        "list",
        "train --defense x",
        "train --data nowhere",
        "train",
        "predict nowhere x",
    ]
    assert python("-c", HEAVY_MODULES, *commands).splitlines()[-1] == "imported:"


def test_a_default_run_does_not_import_umap(folders):
    output = python("-c", HEAVY_MODULES, f"train --data {folders['image']} --epochs 1")
    assert output.splitlines()[-1] == "imported: keras torch"


def test_a_users_keras_json_changes_nothing(tmp_path):
    Path("keras.json").write_text(
        json.dumps({"floatx": "float16", "image_data_format": "channels_first", "backend": "jax"})
    )
    code = "from pgrl_mm.backend import layers; layer = layers.Conv2D(1, 1); print(layer.dtype, layer.data_format)"
    assert python("-c", code, KERAS_HOME=str(tmp_path)).split() == ["float32", "channels_last"]


def test_list_names_everything():
    assert {*ATTACKS, *DEFENSES, *BACKBONES} <= set(cli("list").stdout.split())


def test_train_compares_with_an_undefended_twin(folders):
    output = cli("train", "--data", folders["image"], "--attack", "pattern", "--epochs", "1", "--compare").stdout
    run, twin = pgrl_mm.load("runs/image-pgrl-plus"), pgrl_mm.load("runs/image-pgrl-plus/undefended")
    table = {name: cells[:2] for name, *cells in (re.split(r"\s{2,}", line.strip()) for line in output.splitlines())}
    assert table["Defence"] == ["none", "pgrl-plus"]
    assert table["Attack success (ASR)"] == [f"{twin.metrics['asr']:.1%}", f"{run.metrics['asr']:.1%}"]
    assert twin._stored.record["data_hash"] == run._stored.record["data_hash"]
    assert {"run.json", "model.keras", "metrics.json", "suspects.csv", "history.csv"} <= {
        p.name for p in run.path.iterdir()
    }


def test_a_comparison_gives_each_notice_once(caplog):
    cli("train", "--modality", "image", "--limit", "200", "--epochs", "1", "--compare")
    assert caplog.text.count("Using the built-in sample") == 1


def test_only_the_default_defence_does_without_a_trusted_set(tmp_path, caplog):
    write_classes(tmp_path / "data", "image")
    (tmp_path / "data/ant/broken.png").write_bytes(b"x")
    train = ["train", "--data", "data", "--epochs", "6"]
    assert "pick-trusted" in cli(*train, "--defense", "pgrl", status=2).stderr
    assert not Path("runs").exists()
    assert "No group of samples looks planted" in cli(*train).stdout
    cli(*train, "--trusted", "random")
    assert "backdoor may survive" in caplog.text
    assert "1 file could not be read" in cli(*train, "--defense", "none", "--out", "run").stdout
    assert "ant/broken.png" in Path("run/skipped.csv").read_text()
    assert [pgrl_mm.load("run").metrics[key] for key in ("asr", "tpr", "fpr")] == [None] * 3


def test_predict_and_evaluate_agree_with_training(runs, folders, modality, caplog):
    run, test = runs[modality], shutil.copytree(folders[modality] / "test", "test")
    Path(test, "ant", "broken" + run._stored.form.lossless_extension).write_bytes(b"")
    rows = list(csv.DictReader(io.StringIO(cli("predict", run.path, test).stdout)))
    assert list(rows[0]) == ["path", "label", "confidence", "flag"]
    assert sum(row["label"] == Path(row["path"]).parent.name for row in rows) / len(rows) == run.metrics["acc"] > 0.6
    assert "broken" in caplog.text
    for extra in ([], ["--data", test]):
        metrics = json.loads(cli("evaluate", run.path, "--json", *extra).stdout)
        assert all(metrics[key] == run.metrics[key] for key in ("acc", "attacks", "per_class"))


def test_evaluate_tries_another_attack(runs):
    assert (
        "of 12 inputs with the sig trigger went to 'ant'"
        in cli("evaluate", runs["image"].path, "--attack", "sig", "--target", "ant").stdout
    )
    assert "Nyquist" in cli("evaluate", runs["audio"].path, "--attack", "ultrasonic", status=2).stderr


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("train", "--modality audio"),
        ("train --defense pgrlplus", "Did you mean 'pgrl-plus'"),
        ("train --modality audio --attack pattern", "for image data, not audio"),
        ("train --modality image --defense pgrl --set defense.epsilom=1", "Did you mean 'epsilon'"),
        ("train --modality image --set epochs", "KEY=VALUE"),
        ("train --resume", "needs the --out"),
        ("train --data .", "no class folders"),
        ("report .", "not a run folder"),
        ("poison --modality image --out x", "--attack"),
    ],
)
def test_a_mistake_is_one_message_with_status_2(arguments, message):
    result = cli(*arguments.split(), status=2)
    assert message in result.stderr
    assert result.stdout == ""
