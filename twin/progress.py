"""Progress bars, shown only inside ``shown()``, so that library calls stay quiet."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TimeElapsedColumn

_display: ContextVar[Progress | None] = ContextVar("display", default=None)


@contextmanager
def shown(enabled: bool = True) -> Iterator[None]:
    if not enabled or _display.get():
        yield
        return
    columns = ("{task.description}", BarColumn(), TaskProgressColumn(), TimeElapsedColumn())
    with Progress(*columns, console=Console(stderr=True), refresh_per_second=4) as display:
        token = _display.set(display)
        try:
            yield
        finally:
            _display.reset(token)


@contextmanager
def hidden() -> Iterator[None]:
    """For work that is one step of a bar."""
    token = _display.set(None)
    try:
        yield
    finally:
        _display.reset(token)


@contextmanager
def bar(description: str, total: float) -> Iterator[Callable[[float], None]]:
    """Yields a function that takes how much of ``total`` is done."""
    display = _display.get()
    if display is None:
        yield lambda done: None
        return
    if not display.console.is_terminal:  # a log gets the bars only at the end
        display.console.print(f"{description} ...", highlight=False)
    task = display.add_task(description, total=total)
    yield lambda done: display.update(task, completed=done)
    display.update(task, completed=total)
