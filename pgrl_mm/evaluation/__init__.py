"""Metrics and the benchmark grid."""
