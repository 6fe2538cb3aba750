"""Progress bars for long work."""

import multiprocessing
import sys
import threading
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

from ilq._optim.session import Session

DELAY = 0.5  # Work that ends within so many seconds shows nothing.


def _shown(wanted: bool | None) -> bool:
    """By default on a terminal, unless this is one of several workers."""
    if wanted is not None:
        return wanted
    alone = multiprocessing.parent_process() is None and threading.current_thread() is threading.main_thread()
    return alone and sys.stderr is not None and sys.stderr.isatty()


@contextmanager
def fit_progress(wanted: bool | None, session: Session) -> Iterator[None]:
    """Show each step's relative misfit on stderr, once the fit runs long."""
    if not _shown(wanted):
        yield
        return
    from tqdm import tqdm

    with tqdm(desc="fitting", unit=" steps", delay=DELAY, leave=False) as bar:

        def report(misfit: float) -> None:
            bar.set_postfix_str(f"misfit {misfit:.3g}", refresh=False)
            bar.update()

        session.report = report
        try:
            yield
        finally:
            session.report = None


@contextmanager
def counted(wanted: bool | None, session: Session, label: str) -> Iterator[None]:
    """Count the ends that the session works through, once that runs long; at once if that was asked for."""
    if not _shown(wanted):
        yield
        return
    from tqdm import tqdm

    with ExitStack() as bars:

        def each(ends: Sequence[Any]) -> Iterable[Any]:
            bar = tqdm(ends, desc=label, unit=" ends", delay=0 if wanted else DELAY, leave=False)
            return bars.enter_context(bar)

        session.each = each
        try:
            yield
        finally:
            session.each = iter
