"""`report` and `review`: a run's page, with the samples that it asks about."""

import logging
import secrets
import socket
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from ..array_files import read_arrays, under
from ..data.decisions import fingerprint
from ..errors import PgrlError, UnreadableError
from ..plurals import counted
from ..progress import log
from ..reporting.advice import advice_of, commands_for_answers, next_command
from ..reporting.cards import Card, SampleOf, cards_without_preview, sample_name
from ..reporting.report import write_report
from ..reporting.terminal import Part, command, render, styled
from ..runs.folder import ANSWERS, ATTACK_STATE
from ..runs.stored import StoredRun
from ..settings import IN_MEMORY
from ..text import printable
from .configure import plan_of


def report_run(run: StoredRun) -> Path:
    """Write the run's page as one offline file, and return its path."""
    return write_report(run, _samples_of(run))


def review_run(run: StoredRun, port: int, announce: Callable[[str], None]) -> str:
    """Serve the run's page on loopback until the person is done or interrupts. Return what to do next, in words.

    `announce` gets the page's address once it can be opened. A `port` of 0 takes a free one.
    """
    from werkzeug.serving import make_server

    from ..reporting.server import HOST, review_app

    logging.getLogger("werkzeug").setLevel(logging.ERROR)  # its line for each request would show the token
    token = secrets.token_urlsafe(24)
    # Werkzeug would end the process if the port is taken.
    with socket.create_server((HOST, port)) as listener:
        app = review_app(run, _samples_of(run), token, lambda: server.shutdown())
        server = make_server(HOST, port, app, threaded=True, fd=listener.fileno())
        announce(f"http://{HOST}:{listener.getsockname()[1]}/{token}/")
        server.serve_forever()  # it returns at Ctrl-C
    return _next_steps(run)


def _next_steps(run: StoredRun) -> str:
    def said(answers: list[dict[str, Any]]) -> set[tuple[Any, ...]]:
        return {(row["answer"], row["class"], row.get("label"), key) for row in answers for key in row["samples"]}

    advice, saved = advice_of(run), run.path / ANSWERS
    parts: list[Part] = [styled(advice.headline), advice.reason, ""]
    if not (new := said(run.answers.answers) - said(run.obeyed.answers)):
        return render(*parts, "There are no new answers.", command("Next:", next_command(run, advice)))
    parts.append(f"Your answers about {counted(len(new), 'sample')} are in {saved}.")
    if train := commands_for_answers(run, saved).get("train"):
        again = command("Next:" if advice.calls_for_training else "To train with them:", train)
    else:
        again = styled(f"To train with them, call pgrl_mm.train as before, with decisions={str(saved)!r}.", "")
    return render(*parts, again, *([] if advice.calls_for_training else [command("Next:", next_command(run, advice))]))


def _samples_of(run: StoredRun) -> SampleOf:
    """The data is read only for samples that the run did not keep."""
    kept = dict(zip(run.review.get("asked_paths", ()), run.review.get("asked", ()), strict=True))

    def from_run(card: Card) -> np.ndarray | None:
        return card.get("sample", kept.get(sample_name(card)))

    if run.settings.data == IN_MEMORY or all(from_run(c) is not None for c in cards_without_preview(run.questions)):
        return from_run
    try:
        from_data = _from_data(run)
    except PgrlError as error:
        log.warning(printable(f"Only the samples that the run stored can be shown. {error}"))
        return from_run
    return lambda card: from_data(card) if (sample := from_run(card)) is None else sample


def _from_data(run: StoredRun) -> SampleOf:
    plan = plan_of(run)
    entries = {"train": {e.path: e for e in plan.listing.split("train")}, "test": {e.path: e for e in plan.test}}
    poisoned: dict[str, np.ndarray] = {}
    if run.settings.attack_names:
        from ..attacks.simulation import load_and_poison

        saved = read_arrays(run.path / ATTACK_STATE)
        train = load_and_poison(plan, run.settings, lambda attack, _: under(attack.name, saved), run.form).dataset.train
        poisoned = dict(zip(train.paths, train.x, strict=True))

    def sample_of(card: Card) -> np.ndarray | None:
        split = card.get("split", "train")
        entry = entries[split].get(card["path"])
        # A file that has changed since is not the sample that an answer would be about.
        if entry is None or card.get("id") not in (None, fingerprint(entry.content)):
            return None
        if split == "train" and run.settings.attack_names:
            return poisoned.get(card["path"])
        with suppress(UnreadableError):
            return run.form.decode(entry.content)[0]
        return None

    return sample_of
