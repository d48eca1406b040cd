"""Timing, and Markdown tables."""

import time

import numpy as np


def timed(function, *args, repeats=1, **keywords):
    """The shortest of several durations, and the result."""
    durations = []
    for _ in range(repeats):
        start, result = time.perf_counter(), function(*args, **keywords)
        durations.append(time.perf_counter() - start)
    return min(durations), result


def row(*cells):
    print("|", " | ".join(map(_text, cells)), "|", flush=True)


def _text(cell):
    if isinstance(cell, float):
        return f"{cell:,.0f}" if cell >= 1000 else f"{cell:.3g}"
    return f"{cell:,}" if isinstance(cell, int | np.integer) else str(cell)


def heading(*cells):
    print()
    row(*cells)
    row(*["---"] * len(cells))


def geometric_mean(values):
    return float(np.exp(np.log(values).mean()))


def fewest_states(ds):
    """That hold all but half of `tol` at the last time."""
    return np.count_nonzero(np.sort(ds["probability"][-1]).cumsum() > ds.attrs["tol"] / 2)
