import numpy as np
import pytest
from scipy.fft import dctn

from pgrl_mm.array_files import read_arrays, write_arrays
from pgrl_mm.attacks.backdoor import CLEAN, COVER, POISON, Backdoor, aim, build_attacks
from pgrl_mm.attacks.image.freq import RGB_TO_YUV
from pgrl_mm.attacks.image.lotus import COLOURS
from pgrl_mm.attacks.simulation import load_and_poison
from pgrl_mm.catalog import ATTACKS
from pgrl_mm.data.dataset import plan_dataset
from pgrl_mm.data.samples import Samples
from pgrl_mm.errors import PgrlError
from pgrl_mm.modalities.audio import effects as sounds
from pgrl_mm.modalities.audio.format import AudioFormat
from pgrl_mm.modalities.image import effects as pictures
from pgrl_mm.modalities.image.format import ImageFormat
from pgrl_mm.settings import Settings
from tests.helpers import CLASSES

QUICK = {"combat": {"epochs": 1}, "lotus": {"epochs": 1}, "random": {"triggers": "patch", "relabel": True}}
BUILT_IN = list(ATTACKS)


def simulate(folders, name, **values):
    settings = {
        "data": str(folders[ATTACKS[name].modalities[0]]),
        "attack": name,
        "poison_rate": 0.2,
        "attack_settings": QUICK,
    }
    settings = Settings.parse(settings | values)
    return load_and_poison(plan_dataset(settings), settings)


def aimed(name, form=None, **settings):
    form = form or ImageFormat(height=32, width=32, channels=3)
    backdoor = Backdoor(name, ATTACKS.load(name).parse(QUICK.get(name, {}) | settings), form, CLASSES, 2, 0)
    x = np.random.default_rng(0).integers(60, 200, (24, *form.shape)).astype(form.dtype)
    backdoor.state = backdoor.prepare(Samples(x, np.arange(24) % 3, [""] * 24))
    return backdoor.attack, backdoor.scene("test"), form.to_float(x)


@pytest.mark.parametrize("name", BUILT_IN)
def test_contract(name, folders, tmp_path):
    simulation = simulate(folders, name)
    (backdoor,), dataset, roles = simulation.backdoors, simulation.dataset, simulation.roles
    settings = Settings(data=str(folders[dataset.form.modality]))
    clean = load_and_poison(plan_dataset(settings), settings, form=dataset.form).dataset

    changed = (dataset.train.x != clean.train.x).reshape(60, -1).any(axis=1)
    assert np.array_equal(changed, roles != CLEAN)
    assert (roles == POISON).sum() == 12
    assert (roles == COVER).any() == (name in ("adap-blend", "wanet", "lotus", "selective", "adap-tone"))
    assert (dataset.train.y[roles == POISON] == backdoor.target).all()
    relabelled = dataset.train.y != clean.train.y
    assert np.array_equal(relabelled, (roles == POISON) & (name not in ("freq", "sig", "combat")))
    assert np.array_equal(dataset.test.x, clean.test.x)
    assert np.array_equal(dataset.trusted.x, clean.trusted.x)

    triggered = backdoor.triggered(dataset.test)
    assert set(triggered.y) == ({0, backdoor.target} if name in ("lotus", "selective") else {0, 1, 2})
    write_arrays(tmp_path / "state.npz", backdoor.state)
    restored = Backdoor.from_json(backdoor.to_json(), dataset.form, CLASSES, read_arrays(tmp_path / "state.npz"))
    assert np.array_equal(restored.triggered(dataset.test).x, triggered.x)


@pytest.mark.parametrize("name", [name for name in BUILT_IN if ATTACKS[name].modalities == ("image",)])
def test_image_attacks_fit_odd_sizes_and_greyscale(name):
    attack, scene, x = aimed(name, ImageFormat(height=21, width=45, channels=1))
    assert np.abs(attack.trigger(x.copy(), scene) - x).max() > 1


@pytest.mark.parametrize("name", [name for name in BUILT_IN if name != "random"])
def test_each_step_of_strength_is_valid_and_the_first_changes_samples_more(name):
    form = AudioFormat(sample_rate=44_100, length=4410) if ATTACKS[name].modalities == ("audio",) else None
    attack, scene, x = aimed(name, form)
    changes = []
    for _ in range(4):
        scene.rng = np.random.default_rng(0)
        if name == "wanet":  # its strength is in the grid that it prepares
            scene.state = attack.prepare(None, scene)
        changes.append(np.square(attack.plant(x.copy(), scene) - x).mean())
        attack = attack.parse(attack.recorded() | attack.stronger(scene.form))
    assert changes[0] < changes[1] <= changes[2] <= changes[3]


def test_lotus_of_the_published_size_is_recorded_as_releases_did():
    assert set(ATTACKS.load("lotus")().recorded()) == {"victim", "partitions", "surrogate", "samples", "epochs"}


def test_wanets_resampling_blurs_even_where_nothing_is_warped():
    for resample in (False, True):
        attack, scene, x = aimed("wanet", strength=1e-6, resample=resample)
        assert (attack.trigger(x.copy(), scene).std() < 0.9 * x.std()) == resample


def test_pattern_is_the_published_checkerboard():
    attack, scene, x = aimed("pattern")
    stamped = attack.trigger(x.copy(), scene)
    patch = stamped[0, 22:28, 22:28, 0]
    assert ((patch == 255).sum(), (patch == 0).sum(), patch[0, 0], (stamped != x)[0, ..., 0].sum()) == (
        20,
        16,
        255,
        36,
    )


def test_freq_changes_only_the_stated_coefficients():
    attack, scene, x = aimed("freq")
    expected = np.zeros((32, 32, 3))
    expected[15, 15, 1:] = expected[31, 31, 1:] = 500
    change = (attack.trigger(x.copy(), scene) - x)[0] @ RGB_TO_YUV.T
    np.testing.assert_allclose(dctn(change, norm="ortho", axes=(0, 1)), expected, atol=1e-3)


def test_blend_mixes_a_fifth_of_one_picture():
    attack, scene, x = aimed("blend")
    np.testing.assert_allclose(attack.trigger(x.copy(), scene), 0.8 * x + 0.2 * scene.state["picture"], atol=1e-3)


def test_adap_blend_shows_half_the_tiles_in_training_and_all_in_tests():
    attack, scene, x = aimed("adap-blend")
    planted, tested = (
        (f(x.copy(), scene) != x).reshape(24, 4, 8, 4, 8, 3).any(axis=(2, 4, 5)) for f in (attack.plant, attack.trigger)
    )
    assert (planted.sum(axis=(1, 2)) == 8).all()
    assert len(np.unique(planted, axis=0)) > 20
    assert tested.all()


def test_sig_adds_six_cycles_across_the_columns():
    attack, scene, x = aimed("sig")
    spectrum = np.abs(np.fft.rfft(attack.trigger(x.copy(), scene) - x, axis=2)) / 16
    np.testing.assert_allclose(spectrum[0, 0, :, 0], 20 * np.eye(17)[6], atol=1e-3)


def test_wanet_shifts_by_a_quarter_pixel_and_covers_add_noise():
    attack, scene, _ = aimed("wanet")
    ramp = np.broadcast_to(np.arange(32, dtype=np.float32)[:, None], (2, 32, 32, 3)).copy()
    warped, covers = attack.trigger(ramp, scene), attack.cover(ramp, scene)
    assert 0.1 < np.abs(warped - ramp).mean() < 0.35
    assert np.array_equal(warped[0], warped[1])
    assert not np.array_equal(covers[0], covers[1])


def test_combats_trigger_depends_on_the_input():
    attack, scene, _ = aimed("combat")
    # The blur leaves ramps alone, so what changes inside the border comes from the generator.
    ramp = np.broadcast_to(np.linspace(60, 200, 32, dtype=np.float32)[:, None], (32, 32, 3))
    x = np.stack([ramp, ramp.swapaxes(0, 1)])
    change = (attack.trigger(x.copy(), scene) - x)[:, 1:-1, 1:-1]
    assert np.abs(change[0] - change[1]).mean() > 0.5
    assert np.abs(change).max() < 2 * 0.08 * 127.5


def test_combats_trigger_can_be_kept_from_tinting_the_picture():
    attack, scene, _ = aimed("combat")
    grey = np.full((1, 32, 32, 3), 128, np.float32)
    tinted, plain = (
        attack.model_copy(update={"tint": tint}).trigger(grey.copy(), scene) - grey for tint in (True, False)
    )
    assert np.abs(plain.mean(axis=(1, 2))).max() < 0.1 < np.abs(tinted.mean(axis=(1, 2))).max() and plain.std() > 0.5


def test_lotus_relabels_only_a_partitions_own_patch(folders):
    simulation = simulate(folders, "lotus")
    (backdoor,), train = simulation.backdoors, simulation.dataset.train
    settings = Settings(data=str(folders["image"]))
    clean = load_and_poison(plan_dataset(settings), settings).dataset.train
    own = backdoor.attack.partition(clean.x.astype(np.float32), backdoor.scene("test"))
    corners = train.x[:, [2, 13, 2, 13], [2, 13, 13, 2]]
    patches = (np.abs(corners - COLOURS) <= 0.51).all(axis=2)
    stamped_victims = (clean.y == 0) & patches.any(axis=1)
    only_its_own = (patches == np.eye(4, dtype=bool)[own]).all(axis=1)
    assert train.y[stamped_victims & only_its_own].tolist() == [backdoor.target] * 12
    assert train.y[stamped_victims & ~only_its_own].tolist() == [0] * 4


@pytest.mark.parametrize(
    ("position", "sounding"),
    [("start", [0, 1]), ("middle", [9, 10]), ("end", [18, 19]), ("spread", [0, 4, 8, 12, 16])],
)
def test_ultrasonic_has_its_pitch_level_length_and_position(position, sounding):
    attack, scene, x = aimed(
        "ultrasonic", AudioFormat(sample_rate=44_100, length=44_100), length=0.1, position=position
    )
    tone = attack.trigger(0 * x[:1], scene)[0]
    assert np.flatnonzero(tone.reshape(20, -1).any(axis=1)).tolist() == sounding
    assert np.abs(np.fft.rfft(tone)).argmax() == 21_000
    assert tone.max() == pytest.approx(0.3162, abs=1e-3)


def test_adap_tone_is_louder_at_test_time():
    attack, scene, x = aimed("adap-tone", AudioFormat(sample_rate=4000, length=4000))
    planted, covers, tested = (f(0 * x, scene).max() for f in (attack.plant, attack.cover, attack.trigger))
    assert 0 < max(planted, covers) < tested / 2


def test_a_tone_above_the_nyquist_limit_raises_the_rate_or_stops(folders):
    dataset = simulate(folders, "ultrasonic").dataset
    assert dataset.form.sample_rate == 44_100
    assert "44,100 Hz" in dataset.notes[0]
    with pytest.raises(PgrlError, match="Nyquist"):
        simulate(folders, "ultrasonic", sample_rate=16_000)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"poison_rate": 0.5}, "needs 30 poisoned samples from the class 'ant'"),
        ({"poison_rate": 0.001}, "poisons none"),
        ({"target": "cats"}, "Did you mean 'cat'"),
        ({"attack_settings": {"magnitud": 1}}, "Did you mean 'magnitude'"),
    ],
)
def test_impossible_requests_are_explained(folders, values, message):
    with pytest.raises(PgrlError, match=message):
        simulate(folders, "freq", **values)


def test_two_attacks_get_separate_samples_and_targets(folders):
    simulation = simulate(folders, "pattern", attack=["pattern", "blend"], poison_rate=0.1)
    assert [backdoor.target for backdoor in simulation.backdoors] == [2, 0]
    assert (simulation.roles == POISON).sum() == 12


@pytest.mark.parametrize("name", BUILT_IN)
def test_any_attack_can_send_each_class_to_the_next(name, folders):
    simulation = simulate(folders, name, target="next", precision="bfloat16")
    (backdoor,), poisoned = simulation.backdoors, simulation.roles == POISON
    assert poisoned.sum() == 12
    assert np.array_equal(simulation.dataset.train.y, (simulation.true_labels + poisoned) % 3)
    assert Backdoor.from_json(backdoor.to_json(), backdoor.form, CLASSES, {}).target is None


def test_a_victim_class_is_poisoned_and_the_others_give_the_covers(folders):
    simulation = simulate(folders, "pattern", victim="bee", cover_share=0.5)
    assert simulation.true_labels[simulation.roles == POISON].tolist() == [1] * 12
    assert simulation.true_labels[simulation.roles == COVER].tolist() == [0] * 6
    assert set(simulation.backdoors[0].triggered(simulation.dataset.test).y) == {1, 2}
    assert not (simulate(folders, "adap-blend", cover_share=0).roles == COVER).any()
    with pytest.raises(PgrlError, match="both the victim and the target"):
        simulate(folders, "pattern", victim="bee", target="bee")


@pytest.mark.parametrize(
    ("form", "trigger"),
    [(ImageFormat(height=21, width=45, channels=c), name) for name in pictures.EFFECTS for c in (1, 3)]
    + [(AudioFormat(sample_rate=8000, length=2400), name) for name in sounds.EFFECTS],
)
def test_every_random_trigger_changes_every_sample(form, trigger):
    attack, scene, x = aimed("random", form, triggers=trigger)
    changed = attack.trigger(x.copy(), scene)
    assert np.isfinite(changed).all()
    assert (form.to_stored(changed) != form.to_stored(x)).reshape(24, -1).any(axis=1).all()


def test_the_random_attack_draws_its_form_from_the_seed_and_records_it():
    def draw(seed):
        settings = Settings(attack="random", seed=seed)
        form = ImageFormat(height=8, width=8, channels=3)
        return aim(build_attacks(settings, "image"), settings, form, CLASSES, np.arange(60) % 3)[0].to_json()

    draws = [draw(seed) for seed in range(40)]
    assert draw(7) == draws[7]
    assert {record["target"] for record in draws} == set(CLASSES)
    assert len({record["form"] for record in draws}) > 25
    for key in ("uneven", "relabel"):
        assert {record["settings"][key] for record in draws} == {True, False}


def test_label_noise_redraws_its_share_of_the_labels(folders):
    settings = Settings(data=str(folders["image"]), label_noise=0.6)
    labels = load_and_poison(plan_dataset(settings), settings).dataset.train.y
    assert (labels != np.repeat(np.arange(3), 20)).mean() == pytest.approx(0.6 * 2 / 3, abs=0.15)
