"""A thread that works through tasks, the most urgent first, and tries again those that are not over."""

import threading
import time
from collections.abc import Callable
from dataclasses import dataclass

_FIRST_WAIT, _LONGEST_WAIT = 0.2, 10.0


@dataclass(eq=False)
class _Task:
    order: float
    attempt: Callable[[], bool]
    due: float = 0.0
    wait: float = _FIRST_WAIT
    error: Exception | None = None


class Worker:
    def __init__(self, name: str, stopping: threading.Event) -> None:
        self._tasks: list[_Task] = []
        self._stopping, self._woken = stopping, threading.Event()
        self._thread = threading.Thread(target=self._run, name=name, daemon=True)
        self._thread.start()

    def __len__(self) -> int:
        return len(self._tasks)

    @property
    def error(self) -> Exception | None:
        """Why a task that is waiting last failed."""
        return next((task.error for task in list(self._tasks) if task.error), None)

    def add(self, order: float, attempt: Callable[[], bool]) -> None:
        """`attempt` returns whether it is over."""
        self._tasks.append(_Task(order, attempt))
        self._woken.set()

    def join(self, timeout: float) -> None:
        self._woken.set()
        self._thread.join(timeout)

    def _run(self) -> None:
        while not self._stopping.is_set():
            self._woken.clear()
            due = [task for task in list(self._tasks) if task.due <= time.monotonic()]
            if not due:
                self._woken.wait(_FIRST_WAIT / 2 if self._tasks else 1)
                continue
            task = min(due, key=lambda one: one.order)
            try:
                is_over, task.error = task.attempt(), None
            except Exception as error:  # The client's errors have no common base, and none may end the alerts.
                is_over, task.error = False, error
            if is_over:
                self._tasks.remove(task)
            task.due, task.wait = time.monotonic() + task.wait, min(1.5 * task.wait, _LONGEST_WAIT)
