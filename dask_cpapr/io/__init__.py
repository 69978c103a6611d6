"""Other people's formats: read in blocks for `ingest`, and written by `export`."""
