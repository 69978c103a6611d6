"""Event tables: a module per format yields `Cells`, and `events` turns those into nonzeros."""
