"""Spreads independent runs over an executor, and keeps each as it ends so that a sweep can resume."""

from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from typing import Any, TypeVar

from loadgen.studies.executors import Executor
from loadgen.studies.pickling import pack, unpack_result
from loadgen.studies.store import ResultStore
from npu_sim.errors import PremaError

Task = TypeVar("Task")
Result = TypeVar("Result")

_CHECK_EVERY_S = 2.0


class Sweep:
    """Results depend only on the tasks, never on where or in what order they ran."""

    def __init__(self, executor: Executor, store: ResultStore) -> None:
        self._executor = executor
        self._store = store
        self.resumed = 0

    def map(
        self,
        function: Callable[[Task], Result],
        tasks: Sequence[Task],
        progress: Callable[[int], object] = lambda count: None,
    ) -> list[Result]:
        """`function` is pure and top-level, and returns plain data and arrays. Results are in the order of `tasks`."""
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
                parcel = pack(function, task)
                key = self._store.key(parcel)
                if (kept := self._store.get(key)) is not None:
                    results[index] = unpack_result(kept)
                    self.resumed += 1
                    progress(1)
                    continue
                while len(running) >= room:
                    collect()
                running[self._executor.submit(parcel)] = index, key
            while running:
                collect()
        except KeyboardInterrupt:
            for future, (_, key) in running.items():
                if future.done() and not future.cancelled() and future.exception() is None:
                    self._store.put(key, future.result())
            raise
        return [results.pop(index) for index in range(len(tasks))]

    def forget(self) -> None:
        """Drop the kept runs, once what was made of them is safely written."""
        self._store.clear()

    def _keep(self, future: Future[bytes], key: str) -> Any:
        try:
            packed = future.result()
        except PremaError:
            raise
        except Exception as error:
            reason = str(error).splitlines()[0][:200] if str(error) else type(error).__name__
            raise PremaError(f"A worker failed: {reason} Run the same command again to resume.") from error
        self._store.put(key, packed)
        return unpack_result(packed)
