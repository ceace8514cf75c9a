"""Readers, splits and the decoded cache."""
