"""Simulated backdoor attacks."""
