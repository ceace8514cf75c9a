"""Attacks on audio."""
