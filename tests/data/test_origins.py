import numpy as np
import pytest

from pgrl_mm.data.listing import Entry
from pgrl_mm.data.origins import shared_origins


def origins(member, other="{label}/{label}_{row}.png", column=lambda row: {}):
    """Rows 100 to 119 are the group, in the second of ten classes."""
    entries = [
        Entry((member if 100 <= row < 120 else other).format(label=label, row=row), label, "", column(row))
        for row in range(1000)
        for label in ["abcdefghij"[row // 100]]
    ]
    return shared_origins(entries, np.arange(100, 120))


@pytest.mark.parametrize(
    ("member", "opening"),
    [
        ("b/upload/b_{row}.png", "In the folder 'b/upload/'"),
        ("b/cam7_{row}.png", "With a name that begins with 'cam7'"),
    ],
)
def test_a_folder_or_a_prefix_is_named(member, opening):
    assert origins(member) == [f"{opening}: 20 of these 20, and 0 of the other 980 samples."]


def test_a_value_in_the_table_is_named_if_few_others_have_it():
    def cells(row):
        return {"vendor": "x" if 102 <= row < 125 else "y", "even": str(row % 2), "year": "2020"}

    assert origins("b/b_{row}.png", column=cells) == [
        "With 'vendor' in the label table set to 'x': 18 of these 20, and 5 of the other 980 samples."
    ]


@pytest.mark.parametrize("name", ["{label}/{label}_{row}.png", "{label}/{row}.png"])
def test_the_classes_own_folder_or_prefix_and_neighbouring_numbers_say_nothing(name):
    assert origins(name, name) == []
