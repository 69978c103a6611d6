"""Choosing the rank: among ranks that are given, or by a search for `explore`."""
