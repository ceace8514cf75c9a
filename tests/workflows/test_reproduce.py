import shutil
import tomllib
from pathlib import Path

import pytest

from pgrl_mm.catalog import ATTACKS, DEFENSES, ORACLE
from pgrl_mm.defenses.pgrl.defense import AuthorsPgrl
from pgrl_mm.paper.names import BUDGETS, TABLES
from pgrl_mm.paper.table import Case, Protocol, load_table
from pgrl_mm.reporting.beside_paper import beside_the_paper
from pgrl_mm.reporting.results import COLUMNS, NOT_TAKEN, markdown, read_rows
from pgrl_mm.runs.folder import read_record
from pgrl_mm.settings import Settings
from pgrl_mm.training.checkpoint import Checkpoint
from pgrl_mm.workflows import benchmark
from pgrl_mm.workflows.reproduce.job import part_settings
from pgrl_mm.workflows.reproduce.subset import draw_subset
from tests.helpers import ROOT, cli, write_dataset

TINY = ("--set", "backbone=small-cnn", "--set", "epochs=1")


@pytest.fixture
def every_attack_takes(monkeypatch):
    """So that the defences run after an epoch too short to learn a trigger."""
    monkeypatch.setattr("pgrl_mm.reporting.results.TOOK", 0)


@pytest.mark.parametrize("budget", BUDGETS)
@pytest.mark.parametrize("name", TABLES)
def test_every_recipe_is_valid_and_has_figures_of_the_paper_to_stand_beside(name, budget):
    table = load_table(name, budget)
    assert len({part.name for part in table.parts}) == len(table.parts) > 0
    for part in table.parts:
        settings = Settings.parse(part_settings(part, {}) | {"attack": part.attacks})
        for registry, names, own in (
            (ATTACKS, part.attacks, settings.attack_settings),
            (DEFENSES, set(part.defenses) - {ORACLE}, settings.defense_settings),
        ):
            for each in names:
                registry.load(each).parse(registry.own_settings(each, own))
        assert settings.modality == ("audio" if part.case == "Speech Commands" else "image")
        assert part.departures(set(part.defenses))
        case = Case(part.case, part.attacks[0], part.rates[0])
        assert (case, "pgrl") in table.published or part.name in ("speech-commands-rare", "random")


def test_the_papers_budget_runs_the_authors_code_but_for_what_is_ablated():
    part = next(part for part in load_table("ablations", "paper").parts if part.name == "no-transport")
    assert part_settings(part, {})["defense_settings"]["pgrl"] == AuthorsPgrl(transport=False).model_dump()


def test_a_users_setting_beats_the_recipes():
    part = next(part for part in load_table("attacks", "cpu").parts if part.name == "wanet")
    changed = part_settings(part, {"attack_settings": {"strength": 0.5}})["attack_settings"]
    assert changed == {"wanet": {"strength": 0.5, "resample": True}}


def test_the_recipes_ship_in_the_wheel():
    patterns = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["package-data"]["pgrl_mm"]
    shipped = {path for pattern in patterns for path in (ROOT / "pgrl_mm").glob(pattern)}
    needed = {path for path in (ROOT / "pgrl_mm/paper").rglob("*.*") if path.suffix not in (".py", ".pyc")}
    assert len(needed) > len(TABLES) and needed <= shipped


def test_a_subset_is_one_fixed_draw_of_the_papers_classes_and_a_small_copy_is_used_whole(folders):
    def drawn(source, **limits):
        return draw_subset(Protocol(data="cifar10", minutes=1, **limits), str(source), Path("out"))

    limits = {"classes": ("ant", "cat", "dog"), "train": 30, "test": 5}
    subset = drawn(folders["image"], **limits)
    assert "30 training and 5 test samples in 2 classes" in subset.description
    assert [len(list(Path(subset.source).glob(f"{split}/*/*"))) for split in ("train", "test")] == [30, 5]
    assert drawn(shutil.copytree(folders["image"], "moved"), **limits) == subset
    assert drawn(folders["image"], **limits | {"train": 31}).source != subset.source
    assert drawn(folders["image"], train=5000, test=400).source == str(folders["image"])


def test_a_table_continues_after_an_interruption_and_stands_beside_the_paper(monkeypatch, every_attack_takes):
    data = write_dataset(Path("words"), "audio", classes=["down", "go", "left"])
    command = ["reproduce", "attacks", "--speech-commands", data, "--set", "backbone=tc-resnet", "--set", "epochs=1"]
    plan = cli(*command, "--dry-run").stdout
    assert "takes roughly" in plan and "at most 4 of 4 runs" in plan and "Left out for lack of cifar10" in plan
    cli(*command, "--defenses", "none")

    def interrupt(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(Checkpoint, "write", interrupt)
        assert "Repeat the same command" in cli(*command, status=130).stderr
    started, start = [], benchmark.start
    monkeypatch.setattr(benchmark, "start", lambda s, *a, **k: started.append(s.defense) or start(s, *a, **k))
    words = cli(*command, "--defenses", "pgrl").stdout
    assert started == ["pgrl"]
    out = Path("runs/attacks-cpu")
    plain, defended = read_rows(out / "results.csv")
    assert tuple(plain) == (*COLUMNS, "part")
    line = ["tc-resnet, trained PGRL", "{acc:.3f}/{asr:.3f} (0.94/1.00)".format(**plain)]
    line.append("{acc:.3f}/{asr:.3f} (0.93/0.01)".format(**defended))
    assert all(cell in words for cell in line) and (out / "acc_vs_asr.pdf").exists()
    assert (
        " | ".join(line) in (out / "results.md").read_text() and " & ".join(line) in (out / "results.tex").read_text()
    )
    assert (
        "60 training and 18 test samples" in words
        and "The paper splits" in words
        and "'backbone': 'tc-resnet'" in words
    )
    assert "another table, budget or --set" in cli(*command, "--budget", "paper", "--out", out, status=2).stderr


@pytest.mark.parametrize(
    ("table", "narrowed", "cells", "published"),
    [
        ("main", ["--defenses", "lcv", "--set", "defense.warmup_steps=2"], 6, "(0.98/0.02)"),
        ("trained", ["--set", "defense.warmup_steps=2", "--set", "fine_tune=1"], 6, "(0.92/0.01)"),
        ("ablations", ["--parts", "no-transport", "--set", "defense.warmup_steps=2"], 2, "(0.16/0.99)"),
        ("architectures", ["--parts", "vgg16", "--set", "defense.warmup_steps=2"], 2, "(0.93/0.03)"),
        ("baselines", ["--parts", "cifar10", "--defenses", "abl"], 6, "(0.95/0.01)"),
    ],
)
def test_each_table_runs_at_a_tiny_size(table, narrowed, cells, published, every_attack_takes):
    data = write_dataset(Path("pictures"), "image", classes=["airplane", "bird", "frog"])
    # A rate of 0.003 poisons none of so few samples, which fails those cells and no others.
    command = ["reproduce", table, "--cifar10", data, *TINY, *narrowed, "--seeds", 3, "--out", "out"]
    assert published in cli(*command, status=int(table == "main")).stdout
    rows = [row for row in read_rows(Path("out/results.csv")) if row["poison_rate"] == "0.05"]
    assert [(row["status"], row["seed"]) for row in rows] == [("done", "3")] * cells
    if table == "ablations":
        (run,) = Path("out").glob("*/runs/*_pgrl_*")
        assert read_record(run)["settings"]["defense_settings"]["transport"] is False


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--parts", "wanett"], "Did you mean 'wanet'"),
        (["--defenses", "abl"], "has no defence 'abl'"),
        (["--parts", "ultrasonic"], "nothing to run"),
        (["--set", "seed=1"], "decides the setting 'seed'"),
        (["--speech-commands", "nowhere"], "does not exist"),
    ],
)
def test_a_mistake_stops_the_table_before_any_run(arguments, message, folders):
    assert message in cli("reproduce", "attacks", "--cifar10", folders["image"], *arguments, status=2).stderr
    assert not list(Path().glob("runs/*/*/runs"))


def test_a_seed_in_which_the_attack_did_not_take_is_named_and_left_out_of_the_mean():
    case = {"part": "wanet", "attack": "wanet", "poison_rate": "0.05", "acc": 0.9}
    rows = [
        case | {"defense": "none", "status": "done", "asr": 0.7},
        case | {"defense": "none", "status": NOT_TAKEN, "asr": 0.1},
        case | {"defense": "pgrl", "status": "done", "asr": 0.02},
    ]
    line = markdown(*beside_the_paper(load_table("attacks", "cpu"), rows, "acc", "asr")).splitlines()[-1]
    assert line.endswith(f"| 0.900/0.700, {NOT_TAKEN} in 1 of 2 (0.91/0.65) | 0.900/0.020 (0.90/0.02) |")
