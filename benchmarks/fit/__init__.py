"""Fitting the defences' weights, on recorded features."""
