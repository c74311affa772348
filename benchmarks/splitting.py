"""`pm.split` against CVXPY with Clarabel on the whole model, in CPU time."""

import statistics
import time
from collections.abc import Iterator
from unittest import mock

import numpy as np

import proxmesh as pm
from benchmarks.bench import Bench, BenchError, Figures
from benchmarks.rows import Row, number, series
from proxmesh.operators.solvers.local import LocalProblem


def central(bench: Bench) -> Iterator[Row]:
    """Eight central models, split and solved, against CVXPY with Clarabel. Both times include compiling."""
    from benchmarks.central_models import MODELS

    ratios = []
    _both(MODELS[-1])  # Loads the modules.
    for model in bench.size(MODELS, MODELS[-1:]):
        got = bench.medians(lambda model=model: _both(model))
        ratios.append(got["split"] / got["central"])
        figure = f"{number(got['split'])} ms, {got['rounds']:.0f} rounds"
        yield Row(f"Split and solve `{model.__name__}`", figure, f"Clarabel: {number(got['central'])} ms", ratios[-1])
    yield Row("The median of those ratios", "", "", statistics.median(ratios))


def _both(model) -> Figures:
    whole, (problem, owners) = model(np.random.default_rng(0))[0], model(np.random.default_rng(0))
    began = time.process_time()
    best = whole.solve(solver="CLARABEL")
    between = time.process_time()
    result = pm.solve(pm.split(problem, owners))
    ended = time.process_time()
    if result.status != "converged" or abs(problem.objective.value / best - 1) > 1e-5:
        raise BenchError(f"a model ended {result.status} at {problem.objective.value}, not at {best}")
    return {"central": 1000 * (between - began), "split": 1000 * (ended - between), "rounds": result.rounds}


def sizes(bench: Bench) -> Iterator[Row]:
    """A round of models whose local steps are large, degenerate or conic, against one central solve."""
    from benchmarks.sized_models import MODELS

    _both(MODELS["entropic transport, 5 by 5"])  # Loads the modules.
    for name, model in bench.size(list(MODELS.items()), list(MODELS.items())[:1]):
        got = bench.medians(lambda model=model: _timed(model))
        each = got["split"] / got["rounds"]
        figure = f"{number(each)} ms, {got['rounds']:,.0f} rounds; 99th percentile of a step {number(got['step'])} ms"
        yield Row(f"A round of {name}", figure, f"Clarabel: {number(got['central'])} ms", each / got["central"])


def _timed(model) -> Figures:
    """With the 99th percentile of the steps that agents take alone. Those of a stack are all quicker."""
    steps, prox = [], LocalProblem.prox

    def timed(*arguments):
        began = time.process_time()
        step = prox(*arguments)
        steps.append(time.process_time() - began)
        return step

    with mock.patch.object(LocalProblem, "prox", timed):
        return _both(model) | {"step": 1000 * float(np.percentile(steps, 99))}


def growth(bench: Bench) -> Iterator[Row]:
    """The time to split the charging model at 100 and 1,000 vehicles."""
    from benchmarks.central_models import charging

    counts = bench.size([100, 1000], [2, 20])
    pm.split(*charging(np.random.default_rng(0), 2))

    def trial() -> Figures:
        figures = {}
        for count in counts:
            problem, owners = charging(np.random.default_rng(0), count)
            began = time.process_time()
            pm.split(problem, owners)
            figures[str(count)] = 1000 * (time.process_time() - began)
        return figures

    times = list(bench.medians(trial).values())
    measure = f"`pm.split` of {' / '.join(f'{count:,}' for count in counts)} vehicles"
    yield Row(measure, series(times, "ms"), "", times[1] / times[0])
