"""Partitions, the memory plan, and the rounds in which workers compute over the nonzeros."""
