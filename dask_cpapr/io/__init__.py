"""Other programs' formats: read in blocks for `ingest`, and written by `export`."""
