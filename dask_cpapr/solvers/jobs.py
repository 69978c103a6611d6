"""Making the engine's job from the options of a fit."""

import numpy as np

from dask_cpapr.engine.placement import Engine, Precision
from dask_cpapr.engine.plan import Job
from dask_cpapr.errors import InputError
from dask_cpapr.kernels.layout import WIDEST_VECTOR
from dask_cpapr.model import KruskalModel
from dask_cpapr.options import Options
from dask_cpapr.problem import Problem
from dask_cpapr.solvers.stages import longest_trial, widest_rank
from dask_cpapr.utils.settings import setting


def engine_for(problem: Problem, options: Options) -> Engine:
    job = job_for(problem, options)
    return Engine(job, problem.executor, _precision(job, options))


def job_for(problem: Problem, options: Options) -> Job:
    # The last complete model and the one being computed. Extrapolation adds the one before,
    # the extrapolated one and the best; trials add the best start's.
    models = 5 if options.extrapolates else 2
    models += (3 if options.extrapolates else 1) if longest_trial(options) else 0
    models += isinstance(options.init, KruskalModel)
    models += 3 if options.init == "svd" else 0  # the singular vectors, and their parts on the way
    tensor = problem.tensor
    modes = [mode for mode in range(tensor.ndim) if mode not in options.unfitted_modes]
    rank, method, steps = widest_rank(options), options.solver, options.inner_steps
    return Job(
        tensor,
        rank,
        modes,
        method,
        models,
        steps,
        missing=problem.missing,
        held_out=problem.held_out,
        has_dispersion=bool(options.dispersion or options.sparsity),
        has_sparsity=bool(options.sparsity),
    )


def _precision(job: Job, options: Options) -> Precision:
    if options.dtype == "float64" or job.rank > WIDEST_VECTOR:
        # The other methods take many more sweeps, so a faster kernel pays for itself sooner.
        few = setting("any-rank") // (1 if job.method.is_newton else 10)
        return Precision(is_any_rank=job.tensor.nnz <= few)
    if not 1e-10 * job.tensor.nnz <= job.tensor.total <= 1e13:
        raise InputError(
            f"Counts that sum to {job.tensor.total:g} would leave the range of float32. "
            "Use dtype='float64'."
        )
    # Rescaled rows hide the true rates, which only a given `eps` needs.
    return Precision(np.dtype(np.float32), rescale=not options.eps)
