"""Partitions, the memory plan, and the task graphs in which workers compute over the nonzeros."""
