"""The report's pictures. Class names stay out of them: the page shows names as text."""

import io
from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import to_hex
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ..array_files import Arrays
from .previews import data_uri

MAP_POINTS = {"ordinary": 900, "suspect": 300, "trusted": 200}


def class_colour(label: int, classes: int) -> str:
    """Return the colour of a class on the feature map."""
    palette = colormaps["tab10" if classes <= 10 else "tab20"]
    return to_hex(palette(label % palette.N))


def curve(history: Sequence[Mapping[str, str]], column: str, title: str) -> str | None:
    """Return a plot of one column of history.csv as a data URI, or None if that column is empty."""
    figure = Figure((4.6, 2.8), layout="constrained")
    axes = figure.subplots()
    for stage in dict.fromkeys(row["stage"] for row in history):
        points = [
            (i, float(row[column])) for i, row in enumerate(history, 1) if row["stage"] == stage and row.get(column)
        ]
        if points:
            axes.plot(*zip(*points, strict=True), ".-", label=stage)
    if not axes.lines:
        return None
    axes.set(xlabel="Epoch", title=title)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.spines[["top", "right"]].set_visible(False)
    if column == "suspects":
        axes.set_ylim(0, max(1, axes.get_ylim()[1] * 1.05))
    if len(axes.lines) > 1:
        axes.legend(frameon=False, fontsize="small")
    return _encode(figure)


def feature_map(review: Arrays, classes: int) -> str:
    """Return the samples' features on a plane, as a data URI."""
    kinds = review["kinds"]
    # The stored order is random within each kind, so the first of each are a fair subset.
    rows = np.concatenate([np.flatnonzero(kinds == kind)[:most] for kind, most in MAP_POINTS.items()])
    points = _on_a_plane(review["features"][rows].astype(np.float32))
    colours = np.array([class_colour(label, classes) for label in review["labels"][rows]])
    figure = Figure((6.4, 5.2), layout="constrained")
    axes = figure.subplots()
    styles: dict[str, dict[str, object]] = {
        "ordinary": {"s": 7, "alpha": 0.5, "linewidths": 0},
        "suspect": {"s": 40, "edgecolors": "black", "linewidths": 1.2},
        "trusted": {"s": 70, "marker": "*", "edgecolors": "black", "linewidths": 0.5},
    }
    for kind, style in styles.items():
        chosen = kinds[rows] == kind
        axes.scatter(*points[chosen].T, c=colours[chosen], **style)  # type: ignore[arg-type, misc]
    axes.set_axis_off()
    return _encode(figure)


def _on_a_plane(features: np.ndarray) -> np.ndarray:
    """t-SNE, because UMAP spends a minute compiling itself in every fresh process."""
    from sklearn.manifold import TSNE

    if len(features) < 4 or not features.std(axis=0).any():
        return np.zeros((len(features), 2))
    start = "pca" if features.shape[1] > 1 else "random"
    perplexity = min(30, (len(features) - 1) / 3)
    return TSNE(perplexity=perplexity, max_iter=400, init=start, angle=0.7, random_state=0).fit_transform(features)


def _encode(figure: Figure) -> str:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=130)
    return data_uri(buffer.getvalue(), "image/png")
