"""Ways to train on data that may be poisoned."""
