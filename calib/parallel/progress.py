"""A progress bar in a terminal or a notebook; plain lines in a log, or where fits share either."""

import html
import time
from typing import Any

from rich import progress
from rich.console import Console

from calib.parallel.concurrent import SHARED_WORKERS

_SECONDS_BETWEEN_LINES = 15
_SECONDS_BETWEEN_UPDATES = 0.25  # In a notebook.


class _TerminalBar:
    def __init__(self, console: Console) -> None:
        self._bar = progress.Progress(
            progress.SpinnerColumn(),
            progress.TextColumn("{task.description}", markup=False),
            progress.BarColumn(),
            progress.TaskProgressColumn(),
            progress.TextColumn("{task.fields[left]}"),
            console=console,
            transient=True,
        )
        self._task = self._bar.add_task("", total=None, left="")
        self._bar.start()

    def show(self, label: str, share: float | None, left: str) -> None:
        if not share:  # A task's total cannot be unset.
            self._bar.remove_task(self._task)
            self._task = self._bar.add_task(label, total=None if share is None else 1, left="")
        self._bar.update(self._task, completed=share, left=left)

    def close(self) -> None:
        self._bar.stop()


class _NotebookBar:
    """One output that is replaced as work goes on, which needs no widgets."""

    def __init__(self) -> None:
        from IPython.display import display

        self._output, self._shown = display({"text/plain": ""}, raw=True, display_id=True), 0.0

    def show(self, label: str, share: float | None, left: str) -> None:
        if share and time.monotonic() - self._shown < _SECONDS_BETWEEN_UPDATES:
            return
        self._shown = time.monotonic()
        value, done = (
            ("", "") if share is None else (f' value="{share:.3f}"', f"{share:.0%} {left}")
        )
        bar = f"<progress{value}></progress> {html.escape(label)} {done}"
        self._output.update({"text/html": bar, "text/plain": f"{label} {done}"}, raw=True)

    def close(self) -> None:
        self._output.update({"text/plain": ""}, raw=True)


class Progress:
    def __init__(self, visible: bool) -> None:
        self._in_notebook = Console().is_jupyter
        self._console = Console(
            stderr=not self._in_notebook,  # Jupyter shows standard error in red.
            quiet=not visible,
            markup=False,
            highlight=False,
            force_jupyter=False,
        )
        shared = SHARED_WORKERS.get()
        self._prefix = f"{shared.name}: " if shared else ""
        self._live = visible and not shared and (self._in_notebook or self._console.is_terminal)
        self._bar: _TerminalBar | _NotebookBar | None = None
        self._start("", None)

    def __enter__(self) -> "Progress":
        if self._live:
            self._bar = _NotebookBar() if self._in_notebook else _TerminalBar(self._console)
        return self

    def __exit__(self, *_: Any) -> None:
        if self._bar:
            self._bar.close()
        self._bar = None

    def _start(self, label: str, total: float | None) -> None:
        self._label, self._total, self._done = label, total, 0.0
        self._began = self._last_line = time.monotonic()

    def stage(self, label: str, total: float | None = None) -> None:
        self._start(label, total)
        if self._bar:
            self._bar.show(label, 0 if total else None, "")
        else:
            self.note(label)

    def advance(self, amount: float) -> None:
        self._done += amount
        if not (self._total and self._done):
            return
        now, share = time.monotonic(), min(self._done / self._total, 1)
        minutes, seconds = divmod(round((now - self._began) * (1 - share) / share), 60)
        left = f"{minutes}:{seconds:02} left"
        if self._bar:
            self._bar.show(self._label, share, left)
        elif now - self._last_line > _SECONDS_BETWEEN_LINES:
            self._last_line = now
            self.note(f"{self._label}: {share:.0%}, {left}")

    def note(self, text: str) -> None:
        self._console.print(self._prefix + text, soft_wrap=True)
