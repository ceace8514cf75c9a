"""Readers. Each turns one layout into rows, and `rows.py` checks them all alike."""
