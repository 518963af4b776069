"""Tasks in order of a key, with removal from the middle."""

from collections.abc import Iterator
from heapq import heapify, heappop, heappush
from typing import Any

from npu_sim.scheduling.task import Task


class _Place:
    """One placing of a task in the heap. It goes stale when the task is moved or removed."""

    __slots__ = ("stale", "task")

    def __init__(self, task: Task) -> None:
        self.task = task
        self.stale = False

    def __lt__(self, other: "_Place") -> bool:
        return False  # only a stale place can tie with another, so their order does not matter


class TaskHeap:
    """A priority queue that holds each task at most once, in O(log n). Ties go to the earliest arrival."""

    def __init__(self) -> None:
        self._heap: list[tuple[Any, int, _Place]] = []
        self._places: dict[Task, _Place] = {}

    def __len__(self) -> int:
        return len(self._places)

    def __contains__(self, task: Task) -> bool:
        return task in self._places

    def put(self, task: Task, key: Any) -> None:
        """Add a task, or move it to a new key."""
        self.discard(task)
        place = _Place(task)
        self._places[task] = place
        heappush(self._heap, (key, task.id, place))

    def discard(self, task: Task) -> None:
        """Remove a task, if it is here."""
        place = self._places.pop(task, None)
        if place is None:
            return
        place.stale = True
        # The first place is kept live, and stale ones never outnumber the live.
        while self._heap and self._heap[0][2].stale:
            heappop(self._heap)
        if len(self._heap) > 2 * len(self._places):
            self._heap = [entry for entry in self._heap if not entry[2].stale]
            heapify(self._heap)

    def first(self) -> Task:
        """The task of the lowest key. There must be one."""
        return self._heap[0][2].task

    def first_key(self) -> Any:
        """The lowest key. There must be one."""
        return self._heap[0][0]

    def up_to(self, key: Any) -> Iterator[Task]:
        """The tasks whose keys are at most `key`, in any order. Only that part of the heap is walked."""
        unvisited = [0]
        while unvisited:
            index = unvisited.pop()
            if index >= len(self._heap) or key < self._heap[index][0]:
                continue
            unvisited += [2 * index + 1, 2 * index + 2]
            place = self._heap[index][2]
            if not place.stale:
                yield place.task

    def in_order(self) -> Iterator[Task]:
        """The tasks from the lowest key up. Taking the first k costs O(k log k), apart from stale places."""
        frontier = [(self._heap[0], 0)] if self._heap else []
        while frontier:
            (_, _, place), index = heappop(frontier)
            for child in (2 * index + 1, 2 * index + 2):
                if child < len(self._heap):
                    heappush(frontier, (self._heap[child], child))
            if not place.stale:
                yield place.task
