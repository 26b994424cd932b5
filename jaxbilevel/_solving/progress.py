"""The progress display of a solve."""

import contextlib
import sys
from collections.abc import Callable, Iterator

from jaxbilevel._model.errors import InputError
from jaxbilevel._model.solution import Progress


@contextlib.contextmanager
def progress_display(
    progress: bool | Callable[[Progress], None] | None, time_limit: float | None
) -> Iterator[Callable[[Progress], None] | None]:
    """The callback for the `progress` argument of `solve`. True draws a bar, on a terminal only."""
    if callable(progress):
        yield progress
    elif not isinstance(progress, bool | None):
        raise InputError(f"progress must be True, False or a function, not {progress!r}.")
    elif not (progress and sys.stderr.isatty()):
        yield None
    else:
        from rich import console
        from rich import progress as bars

        columns = bars.BarColumn(), bars.TimeElapsedColumn(), bars.TextColumn("{task.description}")
        stderr = console.Console(stderr=True)
        with bars.Progress(*columns, console=stderr, transient=True, redirect_stdout=False) as bar:
            line = bar.add_task("starting", total=None)

            def show(now: Progress) -> None:
                text = f"value {now.value:.7g}  bound {now.bound:.7g}  gap {now.gap:.2%}"
                bar.update(line, description=text, completed=now.seconds, total=time_limit)

            yield show
