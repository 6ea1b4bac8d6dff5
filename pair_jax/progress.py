"""Progress on stderr: a bar on a terminal, and an occasional line in a log."""

import contextlib
import datetime
import time
from collections.abc import Callable, Iterator

import rich.console
import rich.progress

Span = tuple[float, float]
"""Where a stage starts and ends, as shares of the time that all stages take."""
WHOLE: Span = 0.0, 1.0
_SECONDS_BETWEEN_LINES = 20


class _Console(rich.console.Console):
    def on_broken_pipe(self) -> None:
        """Nobody is watching, which is no reason to end the work as Rich would."""
        self.quiet = True


def announce(text: str) -> None:
    """A line about work whose length is not known."""
    with contextlib.suppress(OSError, UnicodeError):
        _Console(stderr=True, highlight=False, markup=False).print(text, soft_wrap=True)


@contextlib.contextmanager
def progress_bar(
    label: str, total: int, *, done: int = 0, show: bool = True, span: Span = WHOLE
) -> Iterator[Callable[..., None]]:
    """Yields ``advance(count=1, note="")``. The time left is that of all stages."""
    console = _Console(stderr=True, highlight=False, markup=False, emoji=False, quiet=not show)
    bar = rich.progress.Progress(
        rich.progress.TextColumn("{task.description}", markup=False),
        rich.progress.BarColumn(),
        rich.progress.TaskProgressColumn(),
        rich.progress.TimeRemainingColumn(),
        rich.progress.TextColumn("left {task.fields[note]}", markup=False),
        console=console,
        disable=not (show and console.is_terminal),
        refresh_per_second=2,
        transient=span[1] < 1,  # the next stage's bar takes its place
    )
    whole = total / (span[1] - span[0])
    task = bar.add_task(label, total=whole, completed=round(span[0] * whole) + done, note="")
    last_line = time.monotonic()

    def advance(count: int = 1, note: str = "") -> None:
        nonlocal last_line
        bar.update(task, advance=count, note=note)
        state = bar.tasks[0]
        due = time.monotonic() - last_line > _SECONDS_BETWEEN_LINES
        if bar.disable and due and state.time_remaining:
            left = datetime.timedelta(seconds=state.time_remaining)
            line = f"{label} {state.percentage:3.0f}%, {left} left {note}"
            with contextlib.suppress(OSError, UnicodeError):  # such as a log on a full disk
                console.print(line, soft_wrap=True)
            last_line = time.monotonic()

    with contextlib.nullcontext() if bar.disable else bar:
        yield advance
