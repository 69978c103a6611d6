import sys

from dask_cpapr.cli import main

if __name__ == "__main__":
    sys.exit(main())
