import json
from pathlib import Path

import pytest
from matplotlib.figure import Figure

import pgrl_mm
from pgrl_mm.attacks import simulation
from pgrl_mm.reporting.publishing import for_the_terminal, latex, plot
from pgrl_mm.reporting.results import NOT_TAKEN, Cell, Sheet, panels_of, read_results, results_document, write_results
from pgrl_mm.runs.folder import read_record
from pgrl_mm.training.checkpoint import Checkpoint
from pgrl_mm.workflows import benchmark
from pgrl_mm.workflows.train.start import plan_reading
from tests.helpers import arrays, cli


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
    assert b"/Image" not in Path("grid/acc_vs_asr.pdf").read_bytes().replace(b"/ImageB /ImageC /ImageI", b"")

    started, start = [], benchmark.start
    monkeypatch.setattr(benchmark, "start", lambda s, *a, **k: started.append(s.attack) or start(s, *a, **k))
    printed = cli(*grid, "--epochs", "2", status=1).stdout
    for table in (printed, *(Path(f"grid/results.{kind}").read_text() for kind in ("md", "tex"))):
        assert "The backbone of every cell is small-cnn." in table and f"{defended['acc']:.3f}" in table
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
    _, sheet, remedy = results_document(results)
    assert "--until-taken" in remedy
    assert sheet.rows[-1][2:6] == ["pgrl", "2", "0.800 ± 0.000", "0.200 ± 0.141"]
    assert sheet.rows[-1][-1] == f"{NOT_TAKEN} in 1 of 3"


def test_the_oracle_trains_without_the_poison_and_the_data_is_read_once(folders, monkeypatch):
    reads, load = [], simulation.load_dataset
    monkeypatch.setattr(simulation, "load_dataset", lambda *arguments: reads.append(1) or load(*arguments))
    attack = ["--attacks", "random", "--set", "attack.triggers=stripes", "--set", "attack.relabel=true"]
    grid = ["--data", folders["image"], *attack, "--poison-rates", 0.3, "--defenses", "oracle", "--out", "grid"]
    cli("benchmark", *grid)
    assert "| 0 | stripes" in Path("grid/results.md").read_text()
    oracle = read_results(Path("grid/results.csv"))[Cell("random", 0.3, "oracle", 0)]
    assert oracle["asr"] < 0.2 < 0.8 < oracle["undefended_asr"]
    assert len(reads) == 1


def test_the_table_shows_flags_only_where_a_run_has_them():
    cell, row = Cell("sig", 0.05, "pgrl-plus", 0), {"status": "done", "acc": 0.8, "asr": 0.9}
    for flags in ({}, {"flagged": 0.04, "asr_unflagged": 0.02}):
        write_results(Path("r.csv"), {cell: row | flags})
        table = for_the_terminal(results_document(read_results(Path("r.csv"))))
        assert ("ASR unflagged" in table) == ("0.040" in table) == ("0.020" in table) == bool(flags)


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


def run_grid(data, seeds, *more, status=0):
    grid = ["--attacks", "none", "--defenses", "none", "--seeds", seeds, "--epochs", 1, "--out", "grid"]
    return cli("benchmark", "--data", data, *grid, *more, status=status)


def change_json(path, change):
    content = json.loads(Path(path).read_text())
    change(content)
    Path(path).write_text(json.dumps(content))


def test_a_grid_keeps_the_defaults_that_it_began_with(folders, monkeypatch):
    def other_defaults(settings, defenses):
        other = {"backbone": settings.backbone or "large-cnn", "batch_size": settings.batch_size or 7}
        return plan_reading(settings.changed(**other), defenses=defenses)

    run_grid(folders["image"], 0)
    monkeypatch.setattr(benchmark, "plan_reading", other_defaults)
    run_grid(folders["image"], "0,1")
    first, second = (read_record(run)["settings"] for run in sorted(Path("grid/runs").iterdir()))
    assert second == first | {"seed": 1}
    run_grid(folders["image"], "0,1", "--backbone", "small-cnn")
    assert "other settings for backbone" in run_grid(folders["image"], 2, "--backbone", "vgg16", status=2).stderr

    change_json("grid/benchmark.json", lambda protocol: protocol.update(a_former_setting=1))
    assert "other settings for a_former_setting" in run_grid(folders["image"], 2, status=2).stderr


def test_a_grid_from_python_returns_its_rows_and_says_why_every_cell_trains_a_network(folders, caplog):
    grid = {"attacks": ["pattern"], "defenses": "abl", "poison_rates": [0.2], "seeds": [3], "epochs": 1}
    rows = pgrl_mm.benchmark(folders["image"], out="grid", **grid)
    named = [(row["defense"], row["poison_rate"], row["seed"], row["backbone"]) for row in rows]
    assert named == [("none", 0.2, 3, "small-cnn"), ("abl", 0.2, 3, "small-cnn")]
    assert rows[1]["acc"] == pytest.approx(pgrl_mm.load("grid/runs/pattern_0.2_abl_seed3").metrics["acc"], abs=1e-5)
    assert "frozen features do not suit 'abl'" in caplog.text


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"seeds": [-1]}, "argument 'seeds'"),
        ({"defenses": ["pgr"]}, "Did you mean 'pgrl'"),
        ({"data": arrays("image")}, "reads its data from files"),
    ],
)
def test_a_mistake_stops_a_grid_from_python_before_it_begins(given, message, folders):
    with pytest.raises(pgrl_mm.PgrlError, match=message):
        pgrl_mm.benchmark(**{"data": folders["image"]} | given, out="grid")
    assert not Path("grid").exists()


def test_latex_keeps_names_as_text():
    written = latex(["Use --set.", Sheet(("a_b", "50%"), [("\\input{x} & $", "0.1 ± 0.2")])])
    assert "Use -{}-set." in written and r"a\_b & 50\% \\" in written
    assert r"\textbackslash{}input\{x\} \& \$ & 0.1 $\pm$ 0.2 \\" in written


def test_defences_with_the_same_figures_do_not_hide_each_other(monkeypatch):
    cells = [Cell("sig", 0.05, name, 0) for name in ("none", "pgrl", "abl")]
    results = {cell: cell._asdict() | {"status": "done", "acc": 0.9, "asr": 0.5} for cell in cells}
    figures, save = [], Figure.savefig
    monkeypatch.setattr(Figure, "savefig", lambda figure, *a, **k: figures.append(figure) or save(figure, *a, **k))
    plot(panels_of(results), Path("plot.pdf"))
    assert len({round(bar.get_y(), 3) for bar in figures[0].axes[0].patches}) == 6
