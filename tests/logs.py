"""A made-up network log with daily and weekly cycles, and its true means."""

import numpy as np
import pandas as pd

import dask_cpapr

HOSTS = [f"desk-{number}" for number in range(8)]
SERVICES = ["mail", "wiki", "chat"]
WEEK = np.array([1, 1.1, 1, 0.9, 0.8, 0.3, 0.2])


def true_means(start, days, unit="h", rate=200):
    """A row for each host, service and period. An average cell has `rate` events on a Monday."""
    times = pd.date_range(start, periods=days * (24 if unit == "h" else 1), freq=unit)
    index = pd.MultiIndex.from_product([times, HOSTS, SERVICES], names=["time", "host", "service"])
    hours = (1 - 0.8 * np.cos(2 * np.pi * times.hour / 24)) / 24 if unit == "h" else 1
    cells = np.outer(np.linspace(0.5, 1.5, len(HOSTS)), [1.5, 1, 0.5]).ravel()
    means = np.outer(WEEK[times.weekday] * hours, rate * cells).ravel()
    return pd.Series(means, index, name="mean").reset_index()


def drawn(means, seed=0, theta=0):
    random, rates = np.random.default_rng(seed), means["mean"].to_numpy()
    rates = random.gamma(rates / theta, theta) if theta else rates
    return means.drop(columns="mean").assign(n=random.poisson(rates)).query("n > 0")


def log(start, days, unit="h", rate=200, seed=0):
    return drawn(true_means(start, days, unit, rate), seed)


def single_events(counts, seed=0):
    """A row for each event of an hourly log, at some second of its hour."""
    events = counts.loc[counts.index.repeat(counts["n"])].drop(columns="n")
    seconds = np.random.default_rng(seed).integers(3600, size=len(events))
    return events.assign(time=events["time"] + pd.to_timedelta(seconds, "s")).sort_values("time")


def with_events(counts, host, service, times, n):
    more = pd.DataFrame({"time": pd.to_datetime(times), "host": host, "service": service, "n": n})
    return pd.concat([counts, more], ignore_index=True)


def ingested(events, store, bin, **options):
    modes = ["host", "service", *(f"time:{own}" for own in bin.split())]
    count = "n" if "n" in events else None
    return dask_cpapr.ingest(events, store, modes=modes, count=count, overwrite=True, **options)


def fitted(tensor, rank=1):
    return dask_cpapr.cp_apr(tensor, rank, method="cd", ftol=1e-6, random_state=0)
