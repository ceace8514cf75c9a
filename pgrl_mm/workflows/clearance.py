"""Keeping a run that is not fit to deploy from being used as if it were."""

from ..errors import UnfitError
from ..progress import log
from ..reporting.advice import REVIEW, STOP, Advice, next_command
from ..runs.stored import StoredRun
from ..text import printable


def warn_if_unfit(run: StoredRun, advice: Advice) -> None:
    """Log the advice and the next step, if the advice is to review the run or to stop."""
    if advice.word in (REVIEW, STOP):
        log.warning(printable(f"Warning: {advice}\nNext: {next_command(run, advice)}"))


def refuse_if_unfit(run: StoredRun, advice: Advice, force: bool) -> None:
    """Raise UnfitError if the advice is to review the run or to stop. With `force`, only warn."""
    if advice.word in (REVIEW, STOP) and not force:
        raise UnfitError(
            f"{advice}\nNothing was written. To go on all the same, add --force (in Python, force=True).\n"
            f"Next: {next_command(run, advice)}"
        )
    warn_if_unfit(run, advice)
