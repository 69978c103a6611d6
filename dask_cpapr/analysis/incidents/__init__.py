"""Comparing new periods with their forecast. Each step uses only earlier ones.

1. `deviations` tests the `candidates` among the series for rises and drops, and `newcomers` the
   labels without a history. `runs` finds how long each change lasted.
2. `merging` keeps one deviation for each event.
3. `search` runs those steps, and gives each `incident` its labels.
4. `new_periods` prepares the search for a tensor and its history.
"""
