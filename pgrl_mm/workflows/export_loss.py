"""What a quantised file loses on the test set, beside the trained model."""

from typing import Any, NamedTuple

from ..data.sources.lookup import SourceLike
from ..errors import PgrlError
from ..evaluation.metrics import model_metrics
from ..evaluation.onnx_runtime import Predict, on_stored
from ..progress import log
from ..runs.stored import StoredRun
from .classifier import classifier_for
from .evaluate import Tests, load_tests

MAX_LOSS = 0.01


class Comparison(NamedTuple):
    """The metrics of each, on the same samples."""

    trained: dict[str, Any]
    exported: dict[str, Any]

    @property
    def loss(self) -> float:
        """The fall in accuracy or the rise in an attack's success, whichever is more."""
        rises = (after["asr"] - before["asr"] for before, after in self._attacks())
        return round(max([self.trained["acc"] - self.exported["acc"], *rises]), 9)

    def lines(self) -> list[str]:
        return [
            f"Accuracy (ACC): {self.exported['acc']:.1%} of {self.exported['acc_n']:,} test samples; "
            f"the trained model has {self.trained['acc']:.1%}.",
            f"Flagged: {self.exported['flagged']:.1%} of them; the trained model flags "
            f"{self.trained['flagged'] or 0:.1%}.",
            *(
                f"Attack success (ASR): {after['asr']:.1%} of {after['asr_n']:,} inputs with the {after['attack']} "
                f"trigger; the trained model has {before['asr']:.1%}."
                for before, after in self._attacks()
            ),
        ]

    def _attacks(self) -> list[tuple[dict[str, Any], dict[str, Any]]]:
        pairs = zip(self.trained["attacks"], self.exported["attacks"], strict=True)
        return [(before, after) for before, after in pairs if before["asr"] is not None]


def tests_for(run: StoredRun, data: SourceLike | None, max_loss: float | None) -> Tests | None:
    """None if there are none, and any loss is accepted."""
    cure = "Give labelled samples with --data, or accept any loss with --max-loss 1."
    try:
        if data is None and not run.record["samples"]["test"]:
            raise PgrlError("The run has no test set.")
        return load_tests(run, data)
    except PgrlError as error:
        if data is not None:
            raise
        if max_loss != 1:
            raise PgrlError(f"A quantised file must be measured on a test set. {error} {cure}") from None
    log.warning("The run's test set is not at hand, so the accuracy of the quantised file is unknown.")
    return None


def compare_on_tests(run: StoredRun, predict: Predict, tests: Tests, max_loss: float | None) -> Comparison:
    """Refuses a file that loses more than `max_loss`."""
    log.warning("Measuring the quantised file on the test set.")
    classifiers = (classifier_for(run), on_stored(predict, run.form))
    both = (model_metrics(each, run.classes, tests.ordinary, tests.triggered()) for each in classifiers)
    comparison, allowed = Comparison(*both), MAX_LOSS if max_loss is None else max_loss
    if comparison.loss > allowed:
        raise PgrlError(
            f"The quantised file loses {comparison.loss:.3g}, above the allowed {allowed:g}, so it was not kept. "
            f"{' '.join(comparison.lines())} Raise --max-loss to accept that, or leave --quantize out."
        )
    return comparison
