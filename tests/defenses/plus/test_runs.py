"""pgrl-plus as a whole, on synthetic pictures."""

import json

import numpy as np
import pytest

import pgrl_mm
from pgrl_mm.defenses.plus import decision, on_trained, repair
from pgrl_mm.networks.blocks import conv_block
from pgrl_mm.training.trainer import Trainer
from tests.helpers import arrays, cli, same_weights


def train(**settings):
    return pgrl_mm.train(arrays("image", 300), test=arrays("image", 30, seed=1), epochs=8, seed=100, **settings)


@pytest.mark.parametrize("trusted", [None, "none"])
def test_a_backdoor_is_proven_removed_and_left_meaningless(trusted):
    run = train(attack="pattern", poison_rate=0.08, trusted=trusted)
    verdict = run.metrics["verdict"]
    assert (verdict["grade"], verdict["remains"]) == ("proven", False)
    assert [set(row) for row in verdict["attacked_classes"]] == [{"class", "suspects", "evidence"}]
    proof = verdict["findings"][0]["proof"]
    assert proof["turned"] > 0.6 > 0.2 > proof["turned_finally"]
    assert f"and it turned {proof['turned']:.0%} into '2'" in run.summary()
    assert (run.metrics["asr"], run.metrics["tpr"]) == (0, 1)
    assert run.metrics["triggered_target_acc"] > 0.8
    assert "stands in to judge its labels" in run.summary() and "Flags are off" in run.summary()
    assert verdict["groups"][0]["status"] == "relabelled"


def test_clean_data_is_trained_once_and_accuses_nobody():
    run = train(attack="none")
    assert run.metrics["verdict"]["grade"] == "none found"
    assert "repair" not in (run.path / "history.csv").read_text()
    assert same_weights(run.model, train(attack="none", defense="none").model)


def test_what_is_left_out_reaches_no_batch_of_the_repair(monkeypatch):
    run_epoch, epochs = Trainer.run, []

    def watched(trainer, epoch, optimizer, rows, *rest):
        if "audit/train/likely" in trainer.state:
            epochs.append(rows)
        run_epoch(trainer, epoch, optimizer, rows, *rest)

    monkeypatch.setattr(Trainer, "run", watched)
    run = train(attack="pattern", poison_rate=0.08, trusted="none", defense_settings={"unlearn": False})
    suspects = [row["row"] for row in run.suspects if row["suspect"]]
    assert len(suspects) == 72 and epochs and not any(np.isin(suspects, rows).any() for rows in epochs)


def test_a_repair_that_costs_more_than_was_foreseen_gives_way_to_the_network_that_kept_the_group(monkeypatch):
    monkeypatch.setattr(decision, "_FALSE_MARGIN", np.inf)
    monkeypatch.setattr(decision, "within_budget", lambda groups, *_: groups)
    run = train(attack="pattern", poison_rate=0.08)
    assert "repair-1" in (run.path / "history.csv").read_text()
    assert run.metrics["suspects"] == 0 and run.metrics["verdict"]["undecided"]
    assert not run.metrics["verdict"]["remains"]
    assert same_weights(run.model, train(attack="pattern", poison_rate=0.08, defense="none").model)


def test_a_backdoor_that_survives_every_repair_is_said_to_remain(monkeypatch):
    monkeypatch.setattr(on_trained, "retrain", lambda trainer, name, first, *_: repair.Model(first, np.arange(0)))
    run = train(attack="pattern", poison_rate=0.08, defense_settings={"repairs": 1})
    assert run.metrics["asr"] > 0.9
    assert (run.metrics["verdict"]["remains"], run.metrics["verdict"]["advice"]) == (True, "stop")
    assert "THE BACKDOOR REMAINS" in run.summary()


def test_without_repairs_a_backdoor_is_shown_and_left_for_review():
    verdict = train(attack="pattern", poison_rate=0.08, defense_settings={"repairs": 0}).metrics["verdict"]
    assert (verdict["groups"][0]["status"], verdict["advice"], verdict["remains"]) == ("suspected", "review", False)


def test_blank_samples_are_reported_as_faults_and_cost_their_class_nothing():
    x, y = arrays("image", 50)
    x[:10] = 0
    run = pgrl_mm.train((x, y), test=arrays("image", 30, seed=1), epochs=8, seed=100)
    assert (run.metrics["acc"], run.metrics["suspects"]) == (1, 0)
    assert "10 samples are blank" in run.summary()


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


def test_retired_settings_are_accepted_with_a_notice(folders):
    run = pgrl_mm.train(folders["image"], epochs=1, defense_settings={"strict_quota": 0.5, "loose_groups": False})
    assert "no longer act, and are ignored: loose_groups, strict_quota" in run.summary()


@pytest.mark.parametrize(("fine_tune", "kept", "repair_epochs"), [(1.0, 3, 6), (0.5, 1, 6), (0.25, 0, 8)])
def test_a_repair_keeps_nothing_that_was_learned_near_the_top(monkeypatch, fine_tune, kept, repair_epochs):
    inherit, unchanged = repair.inherit_lower_layers, []

    def watched(network, previous):
        inherit(network, previous)
        pairs = zip(network.parameters, previous.parameters, strict=True)
        unchanged.append(sum(fresh.ndim > 2 and fresh.equal(trained) for fresh, trained in pairs))

    def backbone(x):
        return conv_block(conv_block(conv_block(conv_block(x, 16), 16), 16), 16)

    monkeypatch.setattr(repair, "inherit_lower_layers", watched)
    run = train(attack="pattern", poison_rate=0.08, backbone=backbone, fine_tune=fine_tune)
    assert unchanged == [kept]
    assert (run.path / "history.csv").read_text().count("repair-1") == repair_epochs


def test_a_few_clean_samples_of_classes_that_lie_far_apart_accuse_nobody():
    assert pgrl_mm.train(arrays("image", 20), epochs=1).metrics["verdict"]["grade"] == "none found"
