"""pgrl-plus as a whole, on synthetic pictures."""

import json

import numpy as np
import pytest

import pgrl_mm
from pgrl_mm.defenses.plus import defense
from pgrl_mm.training.trainer import Trainer
from tests.helpers import arrays, cli, same_weights


def train(**settings):
    return pgrl_mm.train(arrays("image", 300), test=arrays("image", 30, seed=1), epochs=8, seed=100, **settings)


@pytest.mark.parametrize("trusted", [None, "none"])
def test_a_backdoor_is_removed_and_left_meaningless(trusted):
    run = train(attack="pattern", poison_rate=0.08, trusted=trusted)
    verdict = run.metrics["verdict"]
    assert (verdict["grade"], verdict["remains"], verdict["findings"][0]["proof"]) == ("suspected", False, None)
    assert [set(row) for row in verdict["attacked_classes"]] == [{"class", "suspects", "evidence"}]
    assert sum(verdict["groups"][0]["terms"].values()) == pytest.approx(verdict["groups"][0]["odds"], abs=0.05)
    assert (run.metrics["asr"], run.metrics["tpr"]) == (0, 1)
    assert run.metrics["triggered_target_acc"] > 0.8
    assert "stands in to judge its labels" in run.summary()
    assert verdict["groups"][0]["status"] == "relabelled"


def test_clean_data_is_trained_once_and_accuses_nobody():
    run = train(attack="none")
    assert run.metrics["verdict"]["grade"] == "none found"
    assert "repair" not in (run.path / "history.csv").read_text()
    assert same_weights(run.model, train(attack="none", defense="none").model)


def test_what_is_left_out_reaches_no_batch(monkeypatch):
    run_epoch, epochs = Trainer.run, []

    def watched(trainer, epoch, optimizer, rows, *rest):
        if "frozen/likely" in trainer.state:
            epochs.append(rows)
        run_epoch(trainer, epoch, optimizer, rows, *rest)

    monkeypatch.setattr(Trainer, "run", watched)
    run = train(attack="pattern", poison_rate=0.08, trusted="none", defense_settings={"unlearn": False})
    suspects = [row["row"] for row in run.suspects if row["suspect"]]
    assert len(suspects) == 72 and epochs and not any(np.isin(suspects, rows).any() for rows in epochs)


def test_a_backdoor_that_survives_the_repair_is_said_to_remain(monkeypatch):
    monkeypatch.setattr(defense, "make_plan", lambda _, *rest, plan=defense.make_plan: plan([], *rest))
    run = train(attack="pattern", poison_rate=0.08)
    assert run.metrics["asr"] > 0.9
    assert (run.metrics["verdict"]["remains"], run.metrics["verdict"]["advice"]) == (True, "stop")
    assert "Do not deploy" in run.summary()


def test_blank_samples_are_reported_as_faults_and_cost_their_class_nothing():
    x, y = arrays("image", 50)
    x[:10] = 0
    run = pgrl_mm.train((x, y), test=arrays("image", 30, seed=1), epochs=8, seed=100)
    assert (run.metrics["acc"], run.metrics["suspects"]) == (1, 0)
    assert "10 training samples are" in run.summary()


def test_a_marked_trusted_sample_is_survived_and_named():
    (x, y), (trusted_x, trusted_y) = arrays("image", 300), arrays("image", 10, seed=2)
    poison = np.r_[:40, 300:340]
    x[poison, :4, :4], y[poison] = 255, 2
    trusted_x[25] = arrays("image", 1, seed=3)[0][0]
    trusted_x[25, :4, :4] = 255
    run = pgrl_mm.train((x, y), trusted=(trusted_x, trusted_y), test=arrays("image", 9, seed=1), epochs=8, seed=100)
    (finding,) = run.metrics["verdict"]["findings"]
    assert [path.rsplit("/", 1)[-1] for path in finding["marked_trusted"]] == ["25"]
    assert run.predict(trusted_x[25])[0]["label"] == "0"


@pytest.mark.parametrize(("attack", "status"), [("pattern", 3), ("none", 0)])
def test_fail_on_attack_exits_with_3_after_writing_the_run(attack, status, tmp_path):
    x, y = arrays("image", 300)
    np.savez("data.npz", x=x, y=y)
    cli(
        "train",
        "--data",
        "data.npz",
        "--attack",
        attack,
        "--epochs",
        8,
        "--out",
        "run",
        "--fail-on-attack",
        status=status,
    )
    assert len(json.loads((tmp_path / "run/metrics.json").read_text())["verdict"]["attacked_classes"]) == (status == 3)


def test_a_few_clean_samples_of_classes_that_lie_far_apart_accuse_nobody():
    assert pgrl_mm.train(arrays("image", 20), epochs=1).metrics["verdict"]["grade"] == "none found"


def test_a_group_that_only_the_trained_network_shows_makes_it_train_once_more(monkeypatch):
    def blind_at_first(seen, standards, known=(), audit=defense.audit, **more):
        result = audit(seen, standards, known, **more)
        return result if seen.layers is not None or more else result._replace(groups=[])

    assert "repair" not in (train(attack="pattern", poison_rate=0.08).path / "history.csv").read_text()
    monkeypatch.setattr(defense, "audit", blind_at_first)
    run = train(attack="pattern", poison_rate=0.08)
    assert (run.path / "history.csv").read_text().count("repair") == 8 and run.metrics["asr"] == 0


@pytest.mark.parametrize(("trusted", "counts"), [("random", False), ("given", True)])
def test_only_trusted_samples_that_were_verified_are_evidence(trusted, counts):
    x, y = arrays("image", 300)
    x[:40, :4, :4], y[:40] = 255, 2
    trusted = arrays("image", 10, seed=2) if trusted == "given" else trusted
    run = pgrl_mm.train((x, y), trusted=trusted, test=arrays("image", 9, seed=1), epochs=4, seed=100)
    assert ("trusted" in run.metrics["verdict"]["groups"][0]["terms"]) == counts
