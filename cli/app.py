"""The command group, and how failures reach the terminal."""

import atexit
import errno
import gc
import io
import os
import signal
import sys
import threading
from typing import Any

import click

import pgrl_mm
from pgrl_mm.errors import PgrlError, UnfitError, explain_shortage

from .benchmark import benchmark
from .clean import clean
from .evaluate import evaluate
from .export import export
from .inspect import inspect
from .listing import listing
from .pick_trusted import pick_trusted
from .poison import poison
from .predict import predict
from .report import report
from .reproduce import reproduce
from .review import review
from .trace import trace
from .train import train

_BETWEEN_FULL_COLLECTIONS = 1000  # of the middle generation; Python's own figure is 10


class UserError(click.ClickException):
    exit_code = 2


class NotFit(click.ClickException):
    exit_code = 3


class Terminated(KeyboardInterrupt):
    """SIGTERM, unwound like Ctrl-C so that scratch files are removed."""


def _terminate(*_: Any) -> None:
    raise Terminated


class App(click.Group):
    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        """The process's entry. Full collections among torch's many objects cost seconds, at import and at exit."""
        # Threads that spin while they wait for each other are many times slower beside any other busy process.
        os.environ.setdefault("OMP_WAIT_POLICY", "PASSIVE")
        gc.set_threshold(*gc.get_threshold()[:2], _BETWEEN_FULL_COLLECTIONS)
        atexit.register(gc.freeze)
        return super().__call__(*args, **kwargs)

    def invoke(self, ctx: click.Context) -> Any:
        if isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(errors="backslashreplace")  # a name that the locale lacks must not crash
        if threading.current_thread() is threading.main_thread():
            previous = signal.signal(signal.SIGTERM, _terminate)
            ctx.call_on_close(lambda: signal.signal(signal.SIGTERM, previous))
        try:
            return super().invoke(ctx)
        except Exception as error:
            shortage = explain_shortage(error)
            expected = isinstance(error, PgrlError | OSError) and getattr(error, "errno", None) != errno.EPIPE
            if not shortage and not expected:
                raise
            from pgrl_mm.text import printable

            failure = NotFit if isinstance(error, UnfitError) else UserError
            raise failure(printable(shortage or str(error))) from None
        except KeyboardInterrupt as stop:
            click.echo("\nStopped. " + " ".join(getattr(stop, "__notes__", ())), err=True)
            sys.exit(128 + (signal.SIGTERM if isinstance(stop, Terminated) else signal.SIGINT))


@click.group(
    cls=App,
    commands=[
        *(benchmark, clean, evaluate, export, inspect, listing, pick_trusted),
        *(poison, predict, report, reproduce, review, trace, train),
    ],
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.version_option(pgrl_mm.__version__, prog_name="pgrl-mm")
def main() -> None:
    """Train backdoor-free audio and image classifiers from poisoned data.

    \b
    Try it: pgrl-mm train --modality audio --attack ultrasonic --compare
    """
