"""The pgrl-mm command. Commands import the library only when they run, so help and usage errors are instant."""

from .app import main

__all__ = ["main"]
