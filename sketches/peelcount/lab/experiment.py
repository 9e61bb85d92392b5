"""Many independent runs on all cores, each reduced to a few numbers."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from peelcount.lab.hypergraph import Hypergraph
from peelcount.lab.limits import MOST_RUNS, checked_seed, whole
from peelcount.lab.process import Counts, run
from peelcount.lab.streams import check_model
from peelcount.lab.structure import components, peel
from peelcount.lab.workers import run_all
from peelcount.machine import available_cores

Family = Hypergraph | Callable[..., Hypergraph]


@dataclass(frozen=True)
class Errors:
    """The averages of one update rule in one run, as `Counts` defines them."""

    mean_relative_error: float
    weighted_error: float
    wrong_fraction: float


@dataclass(frozen=True)
class Trial:
    """One run: its errors, the size of its graph and core, and its largest component's excess."""

    conservative: Errors
    regular: Errors
    vertices: int
    edges: int
    core_vertices: int
    core_edges: int
    excess: int


def simulate(
    families: Sequence[Family],
    repeats: int,
    *,
    graphs: int = 1,
    model: str = "uniform",
    zipf: float = 0.0,
    seed: int = 0,
    threads: int | None = None,
    progress: Callable[[], object] | None = None,
) -> list[list[Trial]]:
    """Return `graphs` trials for each family, calling `progress` after each trial.

    A family is a function that takes `seed=` and draws a hypergraph, or one fixed hypergraph. A
    trial depends on neither the number of threads, nor that of graphs, nor the other families.
    """
    check_model(repeats, model, zipf)
    graphs = whole("the number of graphs", graphs, 1, MOST_RUNS)
    whole("the number of runs (graphs times points)", graphs * len(families), 0, MOST_RUNS)
    threads = available_cores() if threads is None else whole("threads", threads, 1, 1024)
    seed = checked_seed(seed)

    def trial(family: Family, number: int) -> Trial:
        graph, stream_seed = draw_graph(family, seed, number)
        outcome = run(graph, repeats, model=model, zipf=zipf, seed=stream_seed)
        peeling = peel(graph)
        return Trial(
            _errors(outcome.conservative),
            _errors(outcome.regular),
            graph.vertices,
            len(graph.edges),
            len(peeling.core_vertices),
            len(peeling.core_edges),
            int(components(graph).excess[0]),
        )

    tasks = [partial(trial, family, number) for family in families for number in range(graphs)]
    trials = run_all(tasks, threads, progress)
    return [trials[start : start + graphs] for start in range(0, len(trials), graphs)]


def draw_graph(family: Family, seed: int, number: int) -> tuple[Hypergraph, int]:
    """Return the graph of a family's trial with this number, and the seed of its stream."""
    sequence = np.random.SeedSequence(seed, spawn_key=(number,))
    graph_seed, stream_seed = sequence.generate_state(2, np.uint64).tolist()
    return family if isinstance(family, Hypergraph) else family(seed=graph_seed), stream_seed


def _errors(counts: Counts) -> Errors:
    return Errors(counts.mean_relative_error, counts.weighted_error, counts.wrong_fraction)
