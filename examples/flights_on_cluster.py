"""The fit of flights.py on two worker processes.

    python examples/flights_on_cluster.py [FOLDER]

Data this small is quicker on threads. The same lines serve a cluster of any size.
"""

import sys
from pathlib import Path

from distributed import Client, LocalCluster
from flights import describe, ingest_flights

import dask_cpapr

if __name__ == "__main__":  # the workers import this file, and must not run it
    folder = Path(sys.argv[1] if len(sys.argv) > 1 else "demo-output")
    # Whoever reaches a scheduler can run code on it, so both of its ports stay on loopback.
    cluster = LocalCluster(n_workers=2, host="127.0.0.1", dashboard_address="127.0.0.1:0")
    with cluster, Client(cluster):  # from here on, every call uses this client
        tensor = ingest_flights(folder)
        print(tensor, flush=True)
        describe(dask_cpapr.cp_apr(tensor, rank=8, method="cd", random_state=0))
