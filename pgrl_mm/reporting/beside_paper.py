"""Our results beside the figures of the PGRL paper."""

from collections import defaultdict

from ..paper.table import Case, Table
from .results import NOT_TAKEN, Panels, Row, Sheet, backbones, counted_rows, mishaps, spread, with_variant

PART = "part"  # the column that tells a table's benchmarks apart
Cells = dict[Case, dict[str, list[Row]]]  # the seeds of each case and defence


def beside_the_paper(table: Table, rows: list[Row], *figures: str) -> Sheet:
    """A row for each case and a column for each defence, or the reverse if that is narrower. Empty without figures."""
    cells = _cells(table, rows)
    named = dict.fromkeys(["none", *(name for p in table.parts for name in p.defenses), *(r["defense"] for r in rows)])
    measured = {row["defense"] for row in rows if row["status"] == "failed" or row[figures[0]] is not None}
    defenses = [name for name in named if name in measured]
    if not defenses:
        return Sheet((), ())
    lines = [["/".join(figures).upper(), "Backbone", *defenses]]
    for case, label in zip(cells, _labels(list(cells)), strict=True):
        own = (_cell(cells[case], name, table.published.get((case, name), {}), figures) for name in defenses)
        lines.append([label, _network(cells[case]), *own])
    header, *body = zip(*lines, strict=True) if len(defenses) > max(len(cells), 5) else lines
    return Sheet(header, body)


def panels_of_table(table: Table, rows: list[Row]) -> Panels:
    cells = _cells(table, rows)
    return {
        label: {with_variant(seeds): seeds for seeds in cells[case].values()}
        for case, label in zip(cells, _labels(list(cells)), strict=True)
    }


def _network(by_defense: dict[str, list[Row]]) -> str:
    rows = [row for seeds in by_defense.values() for row in seeds]
    return ", ".join([backbones(rows), *sorted({f"{row['variant']} PGRL" for row in rows if row.get("variant")})])


def _cells(table: Table, rows: list[Row]) -> Cells:
    """Where several parts share a cell, as they may share `none`, the first that has it gives it."""
    cells: Cells = defaultdict(dict)
    for part in table.parts:
        own: Cells = defaultdict(lambda: defaultdict(list))
        for row in (row for row in rows if row[PART] == part.name):
            own[Case(part.case, row["attack"], float(row["poison_rate"]))][row["defense"]].append(row)
        for case in sorted(own, key=lambda case: (part.attacks.index(case.attack), -case.poison_rate)):
            cells[case] = own[case] | cells[case]
    return cells


def _labels(cases: list[Case]) -> list[str]:
    """Only what tells the cases apart."""
    words = [(case.name, case.attack, f"{case.poison_rate:g}") for case in cases]
    telling = [place for place in range(3) if len({each[place] for each in words}) > 1] or range(3)
    return [" ".join(each[place] for place in telling) for each in words]


def _cell(by_defense: dict[str, list[Row]], defense: str, published: dict[str, str], figures: tuple[str, ...]) -> str:
    rows = by_defense.get(defense, [])
    if rows:
        means = "/".join(spread(row[key] for row in counted_rows(rows)).replace(" ", "") for key in figures)
        ours = ", ".join([means, *mishaps(rows)])
    else:
        ours = "-" if all(row["status"] == NOT_TAKEN for row in by_defense.get("none", [])) else "not run"
    theirs = [published.get(key) or "-" for key in figures]
    return f"{ours} ({'/'.join(theirs)})" if set(theirs) != {"-"} else ours
