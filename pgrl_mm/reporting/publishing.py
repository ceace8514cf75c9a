"""A benchmark's tables as Markdown, as LaTeX and for the terminal, and its plot."""

import math
from pathlib import Path
from statistics import mean
from typing import Any

from ..files import atomic_path, write_text
from . import terminal
from .results import NOT_TAKEN, Document, Panels, Row, Sheet, backbones, counted_rows, markdown

_LATEX = str.maketrans(
    {sign: f"\\{sign}" for sign in "&%$#_{}"}
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "`": "", "\n": "\n\n"}
    | {"<": "$<$", ">": "$>$", "|": "$|$", "±": r"$\pm$", "×": r"$\times$", "τ": r"$\tau$"}
)
_BARS = (("acc", "ACC (higher is better)", "tab:blue"), ("asr", "ASR (lower is better)", "tab:orange"))
_PANELS_IN_A_ROW = 4


def publish(document: Document, panels: Panels, out: Path) -> None:
    """Write results.md, results.tex, and the plot as acc_vs_asr.pdf and acc_vs_asr.png."""
    write_text(out / "results.md", "\n".join(markdown(*p) if isinstance(p, Sheet) else f"{p}\n" for p in document))
    write_text(out / "results.tex", latex(document))
    plot(panels, out / "acc_vs_asr.pdf", out / "acc_vs_asr.png")


def for_the_terminal(document: Document) -> str:
    """Return the tables with aligned columns. A column that is empty is left out."""

    def shown(sheet: Sheet) -> terminal.Part:
        header, *rows = zip(*(c for c in zip(sheet.header, *sheet.rows, strict=True) if any(c[1:])), strict=True)
        return terminal.table(header, rows)

    return "\n\n".join(terminal.render(shown(part) if isinstance(part, Sheet) else part) for part in document)


def latex(document: Document) -> str:
    """Return a fragment for \\input. Its tables need the packages booktabs and graphicx."""

    def tabular(sheet: Sheet) -> str:
        header, *rows = (" & ".join(map(_escaped, row)) + r" \\" for row in (sheet.header, *sheet.rows))
        opening = rf"\begin{{tabular}}{{{'l' * len(sheet.header)}}}"
        lines = [opening, r"\toprule", header, r"\midrule", *rows, r"\bottomrule", r"\end{tabular}}"]
        return "\n".join([r"\noindent\resizebox{\ifdim\width>\linewidth\linewidth\else\width\fi}{!}{%", *lines])

    parts = (tabular(part) if isinstance(part, Sheet) else _escaped(part) for part in document)
    return "\n\n".join([r"% Needs \usepackage{booktabs,graphicx}.", *parts]) + "\n"


def _escaped(words: str) -> str:
    return words.translate(_LATEX).replace("--", "-{}-")


def plot(panels: Panels, *paths: Path) -> None:
    """Draw a panel for each case. Each defence has a line of its own, so that none hides another."""
    from matplotlib import rc_context
    from matplotlib.figure import Figure
    from matplotlib.patches import Patch

    columns = min(len(panels), _PANELS_IN_A_ROW)
    lines, height = math.ceil(len(panels) / columns), 0.9 + 0.36 * max(map(len, panels.values()))
    figure = Figure((0.8 + 3.4 * columns, 0.4 + lines * height), layout="constrained")
    for number, (title, by_defense) in enumerate(panels.items(), 1):
        _draw(figure.add_subplot(lines, columns, number), title, by_defense)
    keys = [Patch(color=colour, label=label) for _, label, colour in _BARS]
    figure.legend(handles=keys, loc="outside lower center", ncols=2, frameon=False, fontsize="small")
    for path in paths:
        with atomic_path(path) as scratch, rc_context({"pdf.fonttype": 42}):  # publishers refuse Type 3 fonts
            figure.savefig(scratch, format=path.suffix[1:], dpi=110)


def _draw(axes: Any, title: str, by_defense: dict[str, list[Row]]) -> None:
    """Bars are means, and dots are seeds."""
    for line, rows in enumerate(by_defense.values()):
        for offset, (key, _, colour) in zip((-0.2, 0.2), _BARS, strict=True):
            if values := [row[key] for row in counted_rows(rows) if row[key] is not None]:
                axes.barh(line + offset, mean(values), 0.4, color=colour)
                axes.text(max(values) + 0.03, line + offset, f"{mean(values):.3f}", va="center", fontsize="x-small")
            if len(values) > 1:
                axes.plot(values, [line + offset] * len(values), ".", color="black", markersize=3)
    rows = [row for seeds in by_defense.values() for row in seeds]
    missed = f": {NOT_TAKEN}" * all(row["status"] == NOT_TAKEN for row in rows)
    axes.set_title(f"{title}{missed}\n{backbones(rows)}".removesuffix("\n-"), fontsize="small", parse_math=False)
    axes.set_yticks(range(len(by_defense)), list(by_defense), fontsize="small")
    axes.set(xlim=(0, 1.18), xticks=(0, 0.5, 1), ylim=(len(by_defense) - 0.5, -0.5))
    axes.spines[["top", "right"]].set_visible(False)
