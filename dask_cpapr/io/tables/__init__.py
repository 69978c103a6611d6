"""Event tables: a format's reader yields `Cells`, and `events` turns those into nonzeros."""
