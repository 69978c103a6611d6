"""The stages of a fit: short trials of starts, the rounds of a search, and the last run.

A stage with the wanted rank and smoothing ends with a score. The last run continues the best.
It may have sequels, which change its model and count on its sweeps: "revive" gives known
components a second chance, "sparse" brings in the charges, and "unmix" separates learned components
from known ones.
"""

from dataclasses import replace
from typing import NamedTuple

from dask_cpapr.engine.components import grown, merged, smoothed
from dask_cpapr.engine.objective import Objective, bursts_per_event
from dask_cpapr.engine.placement import Engine
from dask_cpapr.engine.svd import EXTRA_VECTORS, svd_point
from dask_cpapr.model import KruskalModel
from dask_cpapr.options import Options
from dask_cpapr.solvers.starts import after_known, given_start, random_start, start_at
from dask_cpapr.state import Charges, FitState, Point, Start

_TRIAL_SWEEPS = 10
# The sweeps at twice the rank, at `_MIDDLE` times the rank, and at the rank.
_FIRST_ROUND, _LATER_ROUNDS = (12, 5, 8), (8, 4, 8)
_MIDDLE = 1.4
# A search ends with a few smoothed sweeps, which move thin rows out of poor local optima.
_SMOOTHED_SWEEPS, _SMOOTHING = 6, 0.3
# A stage that a sequel follows ends after this many sweeps, if it has not nearly converged.
_SEQUEL_SWEEPS = 60


class Stage(NamedTuple):
    # Its start: "init", "random", "svd", "grow", "merge", "smooth", "last", "best" or a sequel.
    source: str
    rank: int
    sweeps: int  # at most
    title: str
    number: int = 0  # of its stream of random numbers

    @property
    def is_sequel(self) -> bool:
        return self.source in ("revive", "sparse", "unmix")

    def objective(self, engine: Engine, options: Options, charges: Charges) -> Objective:
        tensor, alpha = engine.job.tensor, float(options.smoothing)
        if self.source == "smooth":
            alpha = _SMOOTHING * min(1, tensor.total / tensor.nnz)
        known = options.known.fixed_columns if options.known else {}
        return replace(engine.objective, smoothing=alpha, known=known, charges=charges)


def stages_of(options: Options) -> list[Stage]:
    rank, has_model = options.rank, isinstance(options.init, KruskalModel)
    known, learned = rank - options.learned, options.learned
    is_sampled = options.init == "sample"  # whose starts and search are over when a fit begins
    rounds = options.search if learned and not is_sampled else 0
    sources = [
        "init" if has_model or is_sampled else "svd" if options.init and learned else "random"
    ]
    sources += ["random"] * (options.n_init - 1) * (not is_sampled)
    if rounds and not (options.fixed or known or "svd" in sources):
        # The search fits a random start of its own, so a single one is not tried beside it.
        sources = ["svd"] if sources == ["random"] else [*sources, "svd"]
    stages = [
        Stage(source, rank, _TRIAL_SWEEPS, f"start {number + 1}/{len(sources)}", number)
        for number, source in enumerate(sources)
    ]
    for number in range(rounds):
        wide, middle, last = _LATER_ROUNDS if number else _FIRST_ROUND
        title = f"search {number + 1}/{options.search}"
        source = "grow" if number or has_model else "random"
        stages.append(Stage(source, rank + learned, wide, title, len(sources) + number))
        if learned < round(_MIDDLE * learned) < 2 * learned and not options.fixed:
            stages.append(Stage("merge", known + round(_MIDDLE * learned), middle, title))
        stages.append(Stage("merge", rank, last, title))
    if rounds and not options.smoothing:
        stages += [Stage(source, rank, _SMOOTHED_SWEEPS, title) for source in ("smooth", "last")]
    if len(stages) == 1:
        stages = [stages[0]._replace(sweeps=options.max_iter, title="fit")]
    else:
        stages = [stage._replace(sweeps=min(stage.sweeps, options.max_iter)) for stage in stages]
        stages.append(Stage("best", rank, options.max_iter, "fit"))
    if sequels := _sequels(options):
        parts = len(sequels) + 1
        ends = [min(_SEQUEL_SWEEPS * n, -(-options.max_iter * n // parts)) for n in range(1, parts)]
        stages[-1] = stages[-1]._replace(sweeps=ends[0])
        pairs = zip(sequels, [*ends[1:], options.max_iter], strict=True)
        stages += [Stage(source, rank, end, "fit") for source, end in pairs]
    # An interrupt must find a model, and the SVD takes a while. So a random model comes first.
    return [Stage("random", rank, 0, "start"), *stages] if sources[0] == "svd" else stages


def _sequels(options: Options) -> list[str]:
    known = options.known
    is_open = known and known.mode_of_matrix is not None and options.learned and not options.fixed
    is_from_scratch = options.search or not isinstance(options.init, KruskalModel)
    sequels = ["revive"] * bool(
        known and is_from_scratch and options.smoothing and not options.sparsity
    )
    return (
        sequels
        + ["sparse"] * bool(options.sparsity)
        + ["unmix"] * 2 * bool(is_open and is_from_scratch)
    )


def longest_trial(options: Options) -> int:
    trials = [stage for stage in stages_of(options) if not stage.is_sequel][:-1]
    return max((stage.sweeps for stage in trials), default=0)


def widest_rank(options: Options) -> int:
    """The most columns that a factor has in any stage."""
    return max(s.rank + EXTRA_VECTORS * (s.source == "svd") for s in stages_of(options))


def new_start(
    engine: Engine, options: Options, stage: Stage, last: Start | None, best: Start | None
) -> Start:
    """The start of `stage`, given the `last` stage's and the `best` so far."""
    if stage.source == "best":
        assert best is not None
        return best
    start = _built(engine, options, stage, last, best)
    if options.dispersion == "auto":  # the first sweep fits it, beginning here
        theta = last.point.dispersion if last else 0.0
    else:
        theta = float(options.dispersion)
    return replace(start, point=replace(start.point, dispersion=theta))


def begins_at(model: KruskalModel, options: Options) -> FitState:
    """The first state of a fit whose start was found elsewhere."""
    start = given_start(replace(options, init=model))
    theta = 0.0 if options.dispersion == "auto" else float(options.dispersion)
    return FitState(replace(start, point=replace(start.point, dispersion=theta)))


def _built(
    engine: Engine, options: Options, stage: Stage, last: Start | None, best: Start | None
) -> Start:
    tensor, seed = engine.job.tensor, (options.random_state, stage.number)
    known = options.rank - options.learned
    if stage.source == "init":
        return given_start(options)
    if stage.source == "random":
        return random_start(tensor, options, stage.rank, stage.number)

    def build() -> Point:
        if stage.source == "svd":
            return svd_point(engine, stage.rank - known, seed)
        before = best if stage.source in ("grow", "smooth") else last
        assert before is not None
        if stage.source == "last":
            return Point(before.best.weights.copy(), before.best.factors)
        if stage.source == "smooth":
            alpha = stage.objective(engine, options, {}).smoothing
            return smoothed(engine, before.best, alpha / bursts_per_event(before.best.dispersion))
        if stage.source == "grow":
            return grown(engine, before.best, seed, known)
        return merged(engine.graph, before.best, stage.rank, options.fixed or (), known=known)

    def build_for_driver() -> Start:
        point = build()
        return start_at(Point(point.weights, engine.graph.fetch(point.factors)))

    if stage.source == "svd" and known:
        return after_known(engine.attempt(build_for_driver).point, tensor, options)
    if options.solver.updates_on_driver:
        return engine.attempt(build_for_driver)
    return Start(engine.attempt(build), [None] * tensor.ndim)
