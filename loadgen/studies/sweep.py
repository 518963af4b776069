"""Spreads independent runs over an executor, and keeps each as it ends so that a sweep can resume."""

from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from typing import Any, TypeVar

from loadgen.studies.executors import Executor
from loadgen.studies.pickling import pack, unpack_result
from loadgen.studies.store import ResultStore
from npu_sim.errors import PremaError

Task = TypeVar("Task")
Output = TypeVar("Output")

_CHECK_EVERY_S = 2.0


class Sweep:
    """Carries out independent tasks, one after another in this process."""

    def map(
        self,
        function: Callable[[Task], Output],
        tasks: Sequence[Task],
        progress: Callable[[int], object] = lambda count: None,
    ) -> list[Output]:
        """The result of `function` for each task, in their order."""
        results = []
        for task in tasks:
            results.append(function(task))
            progress(1)
        return results


class ParallelSweep(Sweep):
    """A sweep on an executor. Results depend only on the tasks, never on where or in what order they ran."""

    def __init__(self, executor: Executor, store: ResultStore | None) -> None:
        self._executor = executor
        self._store = store
        self.resumed = 0

    def map(
        self,
        function: Callable[[Task], Output],
        tasks: Sequence[Task],
        progress: Callable[[int], object] = lambda count: None,
    ) -> list[Output]:
        """The result of each task, in their order. `function` is pure and top-level, and returns plain data."""
        results: dict[int, Any] = {}
        running: dict[Future[bytes], tuple[int, str]] = {}
        room = 2 * self._executor.capacity()  # so that large tasks are not all in memory at once

        def collect() -> None:
            nonlocal room
            done, _ = wait(running, _CHECK_EVERY_S, FIRST_COMPLETED)
            for future in done:
                index, key = running[future]
                results[index] = self._keep(future, key)
                del running[future]
                progress(1)
            room = 2 * self._executor.capacity()

        try:
            for index, task in enumerate(tasks):
                packed_task = pack(function, task)
                key = self._store.key(packed_task) if self._store else ""
                kept = self._store.get(key) if self._store else None
                if kept is not None:
                    results[index] = unpack_result(kept)
                    self.resumed += 1
                    progress(1)
                    continue
                while len(running) >= room:
                    collect()
                running[self._executor.submit(packed_task)] = index, key
            while running:
                collect()
        except KeyboardInterrupt:
            for future, (_, key) in running.items():
                if self._store and future.done() and not future.cancelled() and future.exception() is None:
                    self._store.put(key, future.result())
            raise
        return [results.pop(index) for index in range(len(tasks))]

    def _keep(self, future: Future[bytes], key: str) -> Any:
        try:
            packed = future.result()
        except PremaError:
            raise
        except Exception as error:
            reason = str(error).splitlines()[0][:200] if str(error) else type(error).__name__
            raise PremaError(f"A worker failed: {reason} Run the same command again to resume.") from error
        if self._store:
            self._store.put(key, packed)
        return unpack_result(packed)
