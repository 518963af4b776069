"""A pool: the workers that a model's executions may run on, and their queues."""

from collections.abc import Sequence

from npu_sim.scheduling.routers import Router
from npu_sim.scheduling.station import Station
from npu_sim.scheduling.task import Task


class Pool:
    """Stations behind a router. In the shared pool each is a preemptible NPU."""

    def __init__(self, stations: Sequence[Station], router: Router) -> None:
        self.stations = stations
        self._router = router
        self._routed = 0

    def route(self, task: Task) -> Station:
        """The station that takes a task which arrives now."""
        if len(self.stations) == 1:
            return self.stations[0]
        station = self._router(self.stations, task, self._routed)
        self._routed += 1
        return station
