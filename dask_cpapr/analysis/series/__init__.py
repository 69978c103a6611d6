"""Series of counts over time, for `forecast` and for incidents. Each step uses only earlier ones.

1. `timeline` numbers the periods and knows their cycles. `unseen` finds the parts of periods that
   a tensor does not cover.
2. `recent` reads the last weeks of a tensor, and sums their cells into series. `bursts` measures
   how many of their events come together.
3. `outliers` finds the past incidents of a series, `means` predicts it without them, and `spread`
   measures how far off those predictions are.
4. `forecaster` takes the series through step 3, a block at a time.

The arrays of step 3 are shaped (series, days, periods in a day), and NaN marks a period that was
not observed. Where periods are longer than a day, a "day" is one period and a "week" is one cycle.
"""
