"""Working out how a folder is laid out: its splits, its folds and what labels its files."""
