"""The command line: argument parsing and printing only.

A command is a module with `add_arguments(parser)` and `run(arguments)`. It imports the
library inside `run`, so that `--help` answers without Dask or Numba.
"""

from dask_cpapr.cli.main import main

__all__ = ["main"]
