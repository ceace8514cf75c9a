"""Label tables: one reader for each kind of file, and finding their columns and their samples."""
