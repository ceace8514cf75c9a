"""The earlier name of `threads_within_quota`."""

from .process import threads_within_quota as thread_count_kept

__all__ = ["thread_count_kept"]
