"""Testing counts against a model, for `anomalies` and `monitor`. Each step uses only earlier ones.

1. Expected counts. `expected` pairs a tensor with a model of its cells, `capped_means` limits the
   means of new periods, and `empty_cells` finds the empty cells that expect many events.
2. Tail probabilities. `dispersion` estimates theta, and `tails` gives each count's probability.
3. Discoveries. `discoveries` keeps the least likely cells, or those that pass an FDR.
"""
