import json
import shutil
from pathlib import Path

import numpy as np
import pytest

from pgrl_mm.attacks import simulation
from pgrl_mm.reporting.results import NOT_TAKEN, Cell, read_results, results_table, write_results
from pgrl_mm.runs.folder import read_record
from pgrl_mm.settings import Settings
from pgrl_mm.training.checkpoint import Checkpoint
from pgrl_mm.workflows import benchmark
from pgrl_mm.workflows.grid_defaults import filled, released_defaults
from pgrl_mm.workflows.train.start import plan_reading
from tests.helpers import cli


def test_a_grid_survives_a_failed_cell_and_skips_finished_ones(folders, monkeypatch):
    grid = [
        "benchmark",
        "--data",
        folders["image"],
        "--attacks",
        "none,pattern,freq",
        "--poison-rates",
        "0.4",
        "--out",
        "grid",
    ]
    assert "2 of the cells failed" in cli(*grid, "--epochs", "2", status=1).stderr
    results = read_results(Path("grid/results.csv"))
    defended, undefended = (results[Cell("pattern", 0.4, name, 0)] for name in ("pgrl-plus", "none"))
    assert len(results) == 6
    assert defended["undefended_asr"] == undefended["asr"] is not None
    assert defended["clean_model_asr"] is not None
    assert "Lower --poison-rate" in results[Cell("freq", 0.4, "none", 0)]["note"]
    assert Path("grid/acc_vs_asr.png").read_bytes().startswith(b"\x89PNG")

    started, start = [], benchmark.start
    monkeypatch.setattr(benchmark, "start", lambda s, *a, **k: started.append(s.attack) or start(s, *a, **k))
    assert cli(*grid, "--epochs", "2", status=1).stdout.strip() == Path("grid/results.md").read_text().strip()
    assert started == [("freq",)] * 2
    assert "other settings for epochs" in cli(*grid, "--epochs", "3", status=2).stderr


def test_an_attack_that_did_not_take_is_no_win():
    asrs = {
        ("none", 0): 0.9,
        ("none", 1): 0.7,
        ("none", 2): 0.1,
        ("pgrl", 0): 0.3,
        ("pgrl", 1): 0.1,
        ("pgrl", 2): 0.0,
    }
    write_results(
        Path("r.csv"),
        {Cell("sig", 0.05, *key): {"status": "done", "acc": 0.8, "asr": asr} for key, asr in asrs.items()},
    )
    results = read_results(Path("r.csv"))
    assert results[Cell("sig", 0.05, "pgrl", 2)]["status"] == NOT_TAKEN
    *_, line, _, remedy = results_table(results).splitlines()
    assert "--until-taken" in remedy
    assert "| pgrl | 2 | 0.800 ± 0.000 | 0.200 ± 0.141 |" in line
    assert f"{NOT_TAKEN} in 1 of 3" in line


def test_the_oracle_trains_without_the_poison_and_the_data_is_read_once(folders, monkeypatch):
    reads, load = [], simulation.load_dataset
    monkeypatch.setattr(simulation, "load_dataset", lambda *arguments: reads.append(1) or load(*arguments))
    attack = ["--attacks", "random", "--set", "attack.triggers=stripes", "--set", "attack.relabel=true"]
    grid = ["--data", folders["image"], *attack, "--poison-rates", 0.3, "--defenses", "oracle", "--out", "grid"]
    assert "| 0 | stripes" in cli("benchmark", *grid).stdout
    oracle = read_results(Path("grid/results.csv"))[Cell("random", 0.3, "oracle", 0)]
    assert oracle["asr"] < 0.2 < 0.8 < oracle["undefended_asr"]
    assert len(reads) == 1


def test_the_table_shows_flags_only_where_a_run_has_them():
    cell, row = Cell("sig", 0.05, "pgrl-plus", 0), {"status": "done", "acc": 0.8, "asr": 0.9}
    for flags in ({}, {"flagged": 0.04, "asr_unflagged": 0.02}):
        write_results(Path("r.csv"), {cell: row | flags})
        table = results_table(read_results(Path("r.csv")))
        assert ("ASR unflagged" in table) == ("| 0.040 | 0.020 |" in table) == bool(flags)


def test_an_attack_is_raised_until_it_takes_and_the_defences_meet_that_strength(folders):
    attack = ["--attacks", "blend", "--set", "attack.opacity=0.05", "--poison-rates", 0.2, "--defenses", "oracle"]
    grid = ["benchmark", "--data", folders["image"], *attack, "--epochs", 6, "--out", "grid"]
    assert "--until-taken" in cli(*grid).stdout
    table = cli(*grid, "--until-taken").stdout
    plain, oracle = read_results(Path("grid/results.csv")).values()
    step = int(plain["strength_step"])
    opacity = {1: 0.098, 2: 0.19, 3: 0.34}[step]
    assert (plain["status"], oracle["status"]) == ("done", "done")
    assert plain["strength"] == oracle["strength"] == f"attack.blend.opacity={opacity}"
    assert plain["strength"] in table and NOT_TAKEN not in table
    for name in ("none", "oracle"):
        (used,) = read_record(Path(f"grid/runs/blend_0.2_{name}_seed0_step{step}"))["attacks"]
        assert used["settings"]["opacity"] == opacity
    assert "Cell " not in cli(*grid, "--until-taken").stderr


def test_raising_an_attack_ends_after_three_steps(folders):
    attack = ["--attacks", "sig", "--set", "attack.amplitude=0.01", "--defenses", "none", "--until-taken"]
    table = cli("benchmark", "--data", folders["image"], *attack, "--epochs", 4, "--out", "grid").stdout
    assert "attack.sig.amplitude=0.08" in table and "A stronger trigger was not enough" in table


def test_an_interrupted_grid_advises_continuing_the_grid(folders, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(Checkpoint, "write", interrupt)
    advice = run_grid(folders["image"], 0, status=130).stderr
    assert "Repeat the same command" in advice and "--resume" not in advice


@pytest.mark.parametrize("runs_are_gone", [False, True])
def test_a_grid_of_a_release_keeps_its_enlargement_and_its_head(folders, runs_are_gone):
    def as_released(*tables):
        for table in tables:
            del table["enlarge_to"], table["head_solver"]

    run_grid(folders["image"], 0)
    change_json("grid/benchmark.json", lambda protocol: as_released(protocol, protocol["resolved"]))
    change_json("grid/runs/none_0_none_seed0/run.json", lambda record: as_released(record["settings"]))
    if runs_are_gone:
        shutil.rmtree("grid/runs")
    assert "other settings for enlarge_to" in run_grid(folders["image"], 1, "--set", "enlarge_to=140", status=2).stderr
    for seed in (1, 2):
        run_grid(folders["image"], seed)
        settings = read_record(Path(f"grid/runs/none_0_none_seed{seed}"))["settings"]
        assert (settings["enlarge_to"], settings["head_solver"]) == (112, "gradient")


def run_grid(data, seeds, *more, status=0):
    grid = ["--attacks", "none", "--defenses", "none", "--seeds", seeds, "--epochs", 1, "--out", "grid"]
    return cli("benchmark", "--data", data, *grid, *more, status=status)


def change_json(path, change):
    content = json.loads(Path(path).read_text())
    change(content)
    Path(path).write_text(json.dumps(content))


@pytest.mark.parametrize("recorded", [True, False])
def test_a_grid_keeps_the_defaults_that_it_began_with(folders, monkeypatch, recorded):
    def newer_defaults(settings, defenses):
        return plan_reading(filled(settings, {"backbone": "medium-cnn", "batch_size": 7}), defenses=defenses)

    run_grid(folders["image"], 0)
    if not recorded:  # as releases left it
        change_json("grid/benchmark.json", lambda protocol: protocol.pop("resolved"))
    monkeypatch.setattr(benchmark, "plan_reading", newer_defaults)
    run_grid(folders["image"], "0,1")
    first, second = (read_record(run)["settings"] for run in sorted(Path("grid/runs").iterdir()))
    assert second == first | {"seed": 1}
    assert json.loads(Path("grid/benchmark.json").read_text())["resolved"]["backbone"] == "small-cnn"
    run_grid(folders["image"], "0,1", "--backbone", "small-cnn")

    change_json("grid/runs/none_0_none_seed1/run.json", lambda record: record["settings"].update(backbone="vgg16"))
    assert "'none_0_none_seed1'" in run_grid(folders["image"], 2, status=2).stderr


def test_a_grid_of_a_release_may_name_the_network_that_it_got_and_no_other(folders):
    run_grid(folders["image"], 0)
    shutil.rmtree("grid/runs")
    change_json("grid/benchmark.json", lambda protocol: protocol.pop("resolved"))
    assert "other settings for backbone" in run_grid(folders["image"], 1, "--backbone", "vgg16", status=2).stderr
    run_grid(folders["image"], 1, "--backbone", "small-cnn")
    assert len(read_results(Path("grid/results.csv"))) == 2


@pytest.mark.parametrize(
    ("protocol", "side", "expected"),
    [
        ({}, 130, {"backbone": "small-cnn", "layout": "plain"}),
        ({"layout": None}, 130, {"backbone": "efficientnet-lite0", "image_size": 128, "fine_tune": 0.25}),
        ({"layout": None}, 90, {"backbone": "small-cnn"}),
    ],
)
def test_a_grid_whose_runs_are_gone_gets_the_defaults_of_its_release(protocol, side, expected):
    np.savez("data.npz", x=np.zeros((4, side, side, 3), np.uint8), y=[0, 1, 0, 1])
    assert released_defaults(protocol, Settings(data="data.npz", modality="image")) == expected
