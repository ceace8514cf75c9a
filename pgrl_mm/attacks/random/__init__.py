"""Triggers that nobody tuned a defence for."""
