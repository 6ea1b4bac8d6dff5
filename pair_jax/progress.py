"""Progress on stderr: a bar on a terminal, and an occasional line in a log."""

import contextlib
import datetime
import time
from collections.abc import Callable, Iterator

import rich.console
import rich.progress

_SECONDS_BETWEEN_LINES = 20


@contextlib.contextmanager
def progress_bar(
    label: str, total: int, *, done: int = 0, show: bool = True
) -> Iterator[Callable[..., None]]:
    """Yields ``advance(count=1, note="")``."""
    console = rich.console.Console(stderr=True, highlight=False, markup=False, quiet=not show)
    bar = rich.progress.Progress(
        rich.progress.TextColumn("{task.description}"),
        rich.progress.BarColumn(),
        rich.progress.TaskProgressColumn(),
        rich.progress.TimeRemainingColumn(),
        rich.progress.TextColumn("left {task.fields[note]}"),
        console=console,
        disable=not console.is_terminal,
        refresh_per_second=2,
    )
    task = bar.add_task(label, total=total, completed=done, note="")
    last_line = time.monotonic()

    def advance(count: int = 1, note: str = "") -> None:
        nonlocal last_line
        bar.update(task, advance=count, note=note)
        state = bar.tasks[0]
        due = time.monotonic() - last_line > _SECONDS_BETWEEN_LINES
        if bar.disable and due and state.time_remaining:
            left = datetime.timedelta(seconds=state.time_remaining)
            console.print(f"{label} {state.percentage:3.0f}%, {left} left {note}", soft_wrap=True)
            last_line = time.monotonic()

    with contextlib.nullcontext() if bar.disable else bar:
        yield advance
