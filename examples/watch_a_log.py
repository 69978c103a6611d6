"""Watch a log of connections: fit four weeks, then check each new day and add it to the store.

    python examples/watch_a_log.py [FOLDER]

The log is made up. On its second new day one desk floods the mail server, on the third an unknown
laptop appears, and on the fourth the backup of one database stops.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd

import dask_cpapr

DESKS = [f"desk-{number:02}" for number in range(20)]
DATABASES = [f"db-{number}" for number in range(4)]
# sources, targets, hours, connections a day
HABITS = [
    (DESKS, ["mail", "wiki", "chat"], range(8, 18), 3000),
    (DESKS[:5], DATABASES, range(10, 16), 800),
    (DATABASES, ["backup"], range(1, 4), 400),
]


def write_day(folder: Path, day: int) -> Path:
    random, habits = np.random.default_rng(day), list(HABITS)
    if day == 29:
        habits.append((["desk-07"], ["mail"], [14], 150))
    if day == 30:
        habits.append((["laptop"], DATABASES, [22], 40))
    if day == 31:
        habits[2] = (DATABASES[1:], ["backup"], range(1, 4), 300)
    midnight, parts = pd.Timestamp("2024-03-01") + pd.Timedelta(days=day), []
    for *choices, rate in habits:
        size = random.poisson(rate)
        source, target, hour = (random.choice(values, size) for values in choices)
        time = midnight + pd.to_timedelta(3600 * hour + random.integers(3600, size=size), "s")
        parts.append(pd.DataFrame({"source": source, "target": target, "time": time}))
    path = folder / f"{midnight.date()}.csv"
    pd.concat(parts).sort_values("time").to_csv(path, index=False)
    return path


def main(folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    modes, store = ["source", "target", "time:hour"], folder / "log.zarr"
    files = [write_day(folder, day) for day in range(28)]
    history = dask_cpapr.ingest(files, store, modes=modes, overwrite=True)
    result = dask_cpapr.cp_apr(history, 3, method="cd", n_init=4, random_state=0)
    for day in range(28, 32):
        file = write_day(folder, day)
        today = dask_cpapr.ingest(file, folder / "today.zarr", modes=modes, overwrite=True)
        found = dask_cpapr.monitor(today, result, "time", history=history)
        print(f"\n{file.stem}: {today.total:,} connections", *found.descriptions, sep="\n")
        history = dask_cpapr.ingest(file, store, append=True)
    tomorrow = dask_cpapr.forecast(history, result, "time", periods=24, by="target")
    print("\nExpected tomorrow:", tomorrow["expected"].groupby("target").sum().round(), sep="\n")


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "demo-output").resolve())
