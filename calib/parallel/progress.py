"""A progress bar on standard error; plain lines where that is no terminal, or fits share it."""

import time
from typing import Any

from rich import progress
from rich.console import Console

from calib.parallel.concurrent import SHARED_WORKERS

_SECONDS_BETWEEN_LINES = 15


class Progress:
    def __init__(self, visible: bool) -> None:
        self._console = Console(stderr=True, quiet=not visible, markup=False, highlight=False)
        shared = SHARED_WORKERS.get()
        self._prefix = f"{shared.name}: " if shared else ""
        interactive = self._console.is_terminal or self._console.is_jupyter
        self._live = visible and interactive and not shared
        self._bar = progress.Progress(
            progress.SpinnerColumn(),
            progress.TextColumn("{task.description}", markup=False),
            progress.BarColumn(),
            progress.TaskProgressColumn(),
            progress.TextColumn("{task.fields[left]}"),
            console=self._console,
            transient=True,
            disable=not self._live,
        )
        self._task = self._bar.add_task("", total=None, left="")
        self._start("", None)

    def __enter__(self) -> "Progress":
        if self._live:
            self._bar.start()
        return self

    def __exit__(self, *_: Any) -> None:
        if self._live:
            self._bar.stop()

    def _start(self, label: str, total: float | None) -> None:
        self._label, self._total, self._done = label, total, 0.0
        self._began = self._last_line = time.monotonic()

    def stage(self, label: str, total: float | None = None) -> None:
        self._start(label, total)
        self._bar.remove_task(self._task)
        self._task = self._bar.add_task(label, total=total, left="")
        if not self._live:
            self.note(label)

    def advance(self, amount: float) -> None:
        self._done += amount
        if not (self._total and self._done):
            return
        now, share = time.monotonic(), min(self._done / self._total, 1)
        minutes, seconds = divmod(round((now - self._began) * (1 - share) / share), 60)
        left = f"{minutes}:{seconds:02} left"
        self._bar.update(self._task, completed=self._done, left=left)
        if not self._live and now - self._last_line > _SECONDS_BETWEEN_LINES:
            self._last_line = now
            self.note(f"{self._label}: {share:.0%}, {left}")

    def note(self, text: str) -> None:
        self._console.print(self._prefix + text, soft_wrap=True)
