import contextlib
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from pgrl_mm.catalog import ATTACKS, DEFENSES
from pgrl_mm.errors import PgrlError
from pgrl_mm.recipes import parse_pairs, read_recipe
from pgrl_mm.settings import Settings
from pgrl_mm.workflows.configure import gather_settings
from tests.helpers import ROOT

RECIPE = 'epochs = 3\nattack = "blend"\n[attack_settings]\nopacity = 0.3\n'


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_options_override_a_recipe_however_it_was_saved(encoding):
    Path("r.toml").write_bytes(RECIPE.replace("\n", "\r\n").replace("= ", "=\xa0").encode(encoding))
    settings = gather_settings(Path("r.toml"), parse_pairs(["epochs=5", "defense.epsilon=0.1"]))
    assert (settings.epochs, settings.attack, settings.attack_settings) == (5, ("blend",), {"opacity": 0.3})
    assert settings.defense_settings == {"epsilon": "0.1"}


@pytest.mark.parametrize(
    ("recipe", "message"),
    [
        ("epoch = 3", "Did you mean 'epochs'"),
        ("epochs = 0", "'epochs' cannot be 0"),
        ("epochs = true", "'epochs' cannot be True"),
        ("learning_rate = nan", "finite"),
        ('defense = "pgrl+"', "Did you mean 'pgrl'"),
        ('modality = "audio"\nattack = "pattern"', "for image data, not audio"),
        ("target = 3", "needs an attack"),
        ("poison_rate = 0,05", "not valid TOML"),
        ("[attack_settings.wannet]\nstrength = 1", "Did you mean 'wanet'"),
    ],
)
def test_a_fault_names_the_setting(recipe, message):
    Path("r.toml").write_text(recipe)
    with pytest.raises(PgrlError, match=message):
        gather_settings(Path("r.toml"), {})


VALUES = st.one_of(
    st.integers(),
    st.floats(),
    st.text(max_size=4),
    st.booleans(),
    st.none(),
    st.lists(st.integers(), max_size=2),
)


@given(st.dictionaries(st.sampled_from([*Settings.model_fields, "other"]), VALUES, max_size=2))
def test_settings_are_refused_clearly_or_survive_a_round_trip(values):
    settings = Settings()
    with contextlib.suppress(PgrlError):
        settings = Settings.parse(values)
    assert Settings.parse(settings.model_dump(mode="json")) == settings


@pytest.mark.parametrize(
    "path", sorted(ROOT.glob("datasets/**/*.toml")), ids=lambda path: f"{path.parent.name}/{path.name}"
)
def test_shipped_recipes_are_valid(path):
    settings = Settings.parse(read_recipe(path))
    for registry, table in ((ATTACKS, settings.attack_settings), (DEFENSES, settings.defense_settings)):
        for name, own in table.items():
            assert registry.load(name).parse(own).model_dump().items() >= own.items()
