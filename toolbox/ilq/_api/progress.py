"""The progress bar of a fit."""

from collections.abc import Iterator
from contextlib import contextmanager

from ilq._optim.session import Session


@contextmanager
def fit_progress(wanted: bool | None, session: Session) -> Iterator[None]:
    """Show each step's relative misfit on stderr, once the fit runs long."""
    if not wanted:
        yield
        return
    from tqdm import tqdm

    with tqdm(desc="fitting", unit=" steps", delay=0.5, leave=False) as bar:

        def report(misfit: float) -> None:
            bar.set_postfix_str(f"misfit {misfit:.3g}", refresh=False)
            bar.update()

        session.report = report
        try:
            yield
        finally:
            session.report = None
