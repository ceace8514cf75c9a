"""A run's page as a web application that saves each answer, for one person on this machine."""

import json
import secrets
import threading
from collections.abc import Callable
from dataclasses import asdict
from typing import Any

from flask import Flask, Response, abort, jsonify, request

from ..data.decisions import Decisions
from ..errors import PgrlError
from ..files import atomic_path, read_json, write_json
from ..runs.folder import ANSWERS, METRICS
from ..runs.stored import StoredRun
from .advice import advice_of, stamped
from .cards import SampleOf, add_previews, cards_without_preview
from .previews import preview
from .report import report_page

HOST = "127.0.0.1"


def review_app(run: StoredRun, sample_of: SampleOf, token: str, finish: Callable[[], None]) -> Flask:
    """Return the application. Every address begins with /`token`/, and none names a file.

    `finish` is called when the person says that they are done.
    """
    app, saving = Flask(__name__, static_folder=None), threading.Lock()
    app.config["TRUSTED_HOSTS"] = [HOST, "localhost"]  # so that no site can reach it under a name of its own
    compared = (card for group in run.questions["groups"] for card in group["typical"] + group["ordinary"])
    add_previews((card for card in compared if not card.get("picture")), sample_of, run.form)
    cards = cards_without_preview(run.questions)  # the page asks for these as it shows them
    for number, card in enumerate(cards):
        card["number"] = number
    page = report_page(run, served=True).encode(errors="backslashreplace")

    @app.url_value_preprocessor
    def check_token(_: str | None, values: dict[str, Any] | None) -> None:
        if not secrets.compare_digest(ascii((values or {}).pop("token", "")), ascii(token)):
            abort(403, "Open the address that pgrl-mm review printed.")

    @app.after_request
    def keep_private(response: Response) -> Response:
        response.headers.update({"Cache-Control": "no-store", "Referrer-Policy": "no-referrer"})
        return response

    @app.errorhandler(PgrlError)
    def explain(error: PgrlError) -> tuple[dict[str, str], int]:
        return {"error": str(error)}, 400

    @app.get("/<token>/")
    def show_page() -> bytes:
        return page

    @app.get("/<token>/samples/<int:number>")
    def show_sample(number: int) -> dict[str, Any]:
        if number >= len(cards) or (sample := sample_of(cards[number])) is None:
            abort(404)
        return asdict(preview(sample, run.form))

    @app.get("/<token>/answers")
    def show_answers() -> dict[str, Any]:
        return run.answers.to_json()

    @app.post("/<token>/answers")
    def add_answers() -> dict[str, Any]:
        """A request holds only what has changed, so that two tabs add to each other's answers."""
        with saving:
            with atomic_path(run.path / ANSWERS) as scratch:
                scratch.write_text(json.dumps(request.json))  # to be checked like any decisions file
                answers = [*run.answers.answers, *Decisions.read(scratch).answers]
                write_json(scratch, Decisions(answers).merged().to_json())
            write_json(run.path / METRICS, stamped(read_json(run.path / METRICS), advice_of(run)))
        return {}

    @app.post("/<token>/finish")
    def end() -> Response:
        response = jsonify({})
        response.call_on_close(finish)
        return response

    return app
