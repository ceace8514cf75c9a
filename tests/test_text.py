import csv
import io

from hypothesis import example, given
from hypothesis import strategies as st

from pgrl_mm.text import guard_cell, unguard_cell, write_rows

RISKY = st.text("a;=+-@'\"\t\n ,|", max_size=8)


@given(RISKY)
@example("a;=1+1;")
@example('a;"=1+1";')
@example("a;\t=1")
def test_no_separator_makes_a_formula_of_a_label(label):
    write_rows(stream := io.StringIO(), ("path", label), [{"path": "a.png", label: label}])
    for separator in ",;\t|":
        cells = [cell for row in csv.reader(io.StringIO(stream.getvalue()), delimiter=separator) for cell in row]
        assert not [cell for cell in cells if cell.lstrip().startswith(tuple("=+-@"))]


@given(RISKY)
@example("a;'=1")
@example(" \t=1")
def test_a_guarded_cell_reads_back_as_it_was(label):
    assert unguard_cell(guard_cell(label)) == label
