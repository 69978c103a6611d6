"""Scores, rank choice, anomalies, folding in and the generator."""
