"""Progress bars, for terminals and notebooks only unless asked for."""

import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager

_DELAY = 0.5  # seconds; a run that is over sooner shows nothing


@contextmanager
def progress_bar(wanted: bool | None, total: float | None) -> Iterator[Callable[[float, str], None]]:
    """Gives a function that takes the amount done and a description."""
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    if not (watched if wanted is None else wanted):
        yield lambda done, description: None
        return
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # without ipywidgets, tqdm warns and falls back to text
        from tqdm.auto import tqdm
    layout = ("{percentage:3.0f}%|{bar}| " if total else "") + "{desc} [{elapsed}]"
    with tqdm(
        total=total or 1, bar_format=layout, delay=0 if wanted else _DELAY, leave=bool(wanted), miniters=0
    ) as bar:

        def report(done: float, description: str) -> None:
            bar.set_description_str(description, refresh=False)
            bar.update(min(done, total or 0) - bar.n)

        yield report
