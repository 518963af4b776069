"""A naive scheduler: it wakes every period, scans every task and counts in fractions.

It shares no scheduling code with the engine. From the simulator it takes only a request's true and predicted
times, its tile boundaries and the hardware's transfer times.
"""

from dataclasses import dataclass
from fractions import Fraction
from typing import Any, NamedTuple


class Request(NamedTuple):
    work: Any
    arrival_cycle: int
    priority: int = 2
    timeout_cycles: int = 0
    cancel_cycle: int | None = None


class Outcome(NamedTuple):
    status: str
    start_cycle: int | None
    finish_cycle: int
    preemptions: int
    npu: int


@dataclass(eq=False)
class _Task:
    request: Request
    weight: Fraction
    tokens: Fraction
    executed: int = 0
    waited: int = 0
    start: int | None = None
    preemptions: int = 0
    saved_bytes: int = 0
    on_host: bool = False
    outcome: Outcome | None = None

    @property
    def estimate(self):
        return self.request.work.predicted_cycles

    @property
    def remaining(self):
        return max(self.estimate - self.executed, 0)

    @property
    def deadline(self):
        if self.request.timeout_cycles and self.start is None:
            return self.request.arrival_cycle + self.request.timeout_cycles
        return None


def schedule(config, requests):
    """The outcome of each request. They are given in order of arrival."""
    tasks, now, period = [], 0, config.period_cycles
    for request in requests:
        weights = config.level_weights(request.work.model.queue.priority_levels)
        weight = Fraction(str(weights[request.priority - 1]))
        tasks.append(_Task(request, weight, tokens=weight))
    npus = [_Npu(config, index) for index in range(config.npus)]
    while True:
        for npu in npus:
            npu.complete()
            npu.end_those(lambda task, now=now: task.deadline == now, "timeout")
        for number, task in enumerate(tasks):
            if task.request.arrival_cycle == now:
                _route(config.router, npus, task, number).live.append(task)
        for npu in npus:
            npu.end_those(lambda task, now=now: task.request.cancel_cycle == now, "cancelled")
            npu.grant_tokens()
            npu.decide()
        if all(task.outcome for task in tasks):
            return [task.outcome for task in tasks]
        times = [*(npu.until for npu in npus), (now // period + 1) * period]
        for task in tasks:
            if not task.outcome:
                times += [task.request.arrival_cycle, task.request.cancel_cycle, task.deadline]
        now = min(time for time in times if time is not None and time > now)
        for npu in npus:
            npu.pass_time(now)


def _route(router, npus, task, number):
    if router == "round-robin" or len(npus) == 1:
        return npus[number % len(npus)]
    if router == "fewest-requests":
        return min(npus, key=lambda npu: len(npu.live))
    if router == "least-work":
        return min(npus, key=lambda npu: (sum(map(npu.left, npu.live)), len(npu.live)))
    return min(npus, key=lambda npu: (npu.work_ahead(task), len(npu.live)))


class _Npu:
    def __init__(self, config, index):
        self.config = config
        self.index = index
        self.thresholds = [Fraction(str(weight)) for weight in config.weights]
        self.now = 0
        self.live = []  # in order of arrival
        self.holder = None  # who has the NPU; None too while a cancelled task's switch runs out
        self.activity = None  # "restore", "run", "last tile" or "save"
        self.until = None
        self.last_model = ""
        self.save_cycles = 0

    def left(self, task):
        """A tile that must finish before a checkpoint counts as done."""
        committed = self.until - self.now if task is self.holder and self.activity == "last tile" else 0
        return max(task.remaining - committed, 0)

    def work_ahead(self, new):
        """For the policies without tokens."""
        policy, mechanism = self.config.policy, self.config.mechanism
        rank = {"hpf": lambda task: -task.weight, "sjf": self.left}.get(policy, lambda task: 0)
        ahead = [task for task in self.live if rank(task) <= rank(new)]
        if self.holder and self.holder not in ahead:
            drains = new.estimate**2 > self.left(self.holder) * self.holder.estimate
            if mechanism == "drain" or (mechanism.startswith("dynamic") and drains):
                ahead.append(self.holder)
        return sum(map(self.left, ahead))

    def grant_tokens(self):
        if self.now % self.config.period_cycles == 0 and self.config.policy in ("token", "prema"):
            for task in self.live:
                task.tokens = task.weight * Fraction(task.estimate + task.waited, task.estimate)

    def pass_time(self, then):
        for task in self.live:
            if task is self.holder and self.activity in ("run", "last tile"):
                task.executed += then - self.now
            else:
                task.waited += then - self.now
        self.now = then

    def complete(self):
        while self.until == self.now:
            task = self.holder
            if self.activity == "last tile":
                self.activity, self.until = "save", self.now + self.save_cycles
            elif self.activity == "restore" and task:
                self.execute(task)
            elif self.activity == "run":
                self.end(task, "ok")
            else:
                self.holder = self.activity = self.until = None

    def end_those(self, chosen, status):
        for task in list(filter(chosen, self.live)):
            self.end(task, status)

    def end(self, task, status):
        task.outcome = Outcome(status, task.start, self.now, task.preemptions, self.index)
        self.live.remove(task)
        if task is self.holder:
            self.holder = None
            if self.activity == "run":
                self.activity = self.until = None

    def pick(self):
        policy, tasks = self.config.policy, self.live
        if policy == "rrb":
            names = sorted({task.request.work.model.name for task in tasks})
            self.last_model = next((name for name in names if name > self.last_model), names[0])
            return next(task for task in tasks if task.request.work.model.name == self.last_model)
        if policy == "hpf":
            return max(tasks, key=lambda task: task.weight)
        if policy in ("token", "prema"):
            most = max(task.tokens for task in tasks)
            threshold = max(each for each in self.thresholds if each <= most)
            tasks = [task for task in tasks if task.tokens >= threshold]
        if policy in ("sjf", "prema"):
            return min(tasks, key=lambda task: (task.remaining, task is not self.holder))
        return tasks[0]

    def decide(self):
        if self.activity == "run" and self.config.policy not in ("fcfs", "rrb"):
            self.consider_preempting(self.holder, self.pick())
            self.complete()  # a kill, or a free checkpoint, takes no time
        if self.activity is None and self.live:
            self.resume(self.pick())

    def consider_preempting(self, current, candidate):
        mechanism, hardware = self.config.mechanism, self.config.hardware
        if candidate is current or mechanism == "drain":
            return
        if mechanism.startswith("dynamic"):
            harm_to_current = Fraction(candidate.remaining, current.estimate)
            if harm_to_current > Fraction(current.remaining, candidate.estimate):
                return
        if mechanism.endswith("kill"):
            current.executed = 0
            self.activity, self.until = "save", self.now
        else:
            stop, size_bytes = current.request.work.plan.next_stop(current.executed)
            if stop == current.request.work.isolated_cycles:
                return
            used_bytes = sum(task.saved_bytes for task in self.live if not task.on_host)
            current.saved_bytes, current.on_host = size_bytes, used_bytes + size_bytes > hardware.memory_bytes
            self.save_cycles = hardware.transfer_cycles(size_bytes)
            self.activity, self.until = "last tile", self.now + stop - current.executed
        current.preemptions += 1

    def resume(self, task):
        hardware = self.config.hardware
        self.holder = task
        if task.start is None:
            task.start = self.now
        cycles = hardware.transfer_cycles(task.saved_bytes)
        if task.on_host:
            cycles += hardware.host_transfer_cycles(task.saved_bytes)
        task.saved_bytes, task.on_host = 0, False
        if cycles:
            self.activity, self.until = "restore", self.now + cycles
        else:
            self.execute(task)

    def execute(self, task):
        self.activity, self.until = "run", self.now + task.request.work.isolated_cycles - task.executed
