"""Ray actors as workers: one core each, replaced when they die or overrun, and added as nodes join."""

import math
import time
from collections import deque
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, field
from typing import Any

from sweep.engine import cluster
from sweep.engine.backlog import Backlog, Task
from sweep.engine.pool import Finished
from sweep.engine.worker import Lost, code_version
from sweep.errors import InputError
from sweep.models.base import Batch, BatchModel, Circumstances

POLL_SECONDS = 2.0  # between looks at the cluster's size
MEMORY_SHARE = 0.8  # of a node's memory that running tasks may be expected to take
GRACE_SECONDS = 5.0
MOST_FAILED_STARTS = 8
OVERRUN_SECONDS = 10.0  # after which a task of many cases is cut up, so that slow ones hold back no others
QUIET_SECONDS = 30.0  # without any worker, before the user is told


def hard_limit(batch: Batch) -> float:
    """Solvers stop at the time limit by themselves where they can, and judging their result takes time too."""
    return 2 * batch.time_limit + GRACE_SECONDS


def _actor_class() -> type:
    """Defined here so that it travels by value, and can report even from a node that lacks this package."""
    one_thread, real_home = cluster.ONE_THREAD, cluster.REAL_HOME

    class Worker:
        def start(self, reference: tuple, expected: str) -> tuple[str, str | None]:
            """Its node, and what keeps it from working."""
            import os

            import ray

            os.environ.update(one_thread)
            if real_home in os.environ:
                os.environ["HOME"] = os.environ[real_home]
            node = ray.get_runtime_context().get_node_id()
            try:
                from sweep.engine import worker

                if (found := worker.code_version()) != expected:
                    return node, f"has another version of sweep: {found}, against {expected} here"
                self.model, self.solve_batch = worker.start(reference), worker.solve_in_worker
            except Exception as error:
                return node, f"cannot load sweep or the model ({error})"
            return node, None

        def solve(self, *arguments: Any) -> Any:
            return self.solve_batch(self.model, *arguments)

    return Worker


@dataclass(eq=False)
class _Slot:
    actor: Any
    greeting: Any  # the reply to `start`, until it has come
    node: str = ""
    tasks: deque[tuple[Any, Task]] = field(default_factory=deque)  # the first is running
    since: float = 0.0
    borrowed: int = 0  # cores of idle neighbours that the running task uses

    @property
    def memory(self) -> float:
        return max((task.batch.memory(len(task)) for _, task in self.tasks), default=0)


class RayPool:
    def __init__(
        self,
        model: BatchModel,
        workers: int | None,
        address: str | None,
        seats: int | None,
        notify: Callable[[str], None],
    ) -> None:
        self._model, self._workers, self._seats, self._notify = tuple(model.reference), workers, seats, notify
        self._slots: list[_Slot] = []
        self._nodes: dict[str, dict[str, Any]] = {}
        self._polled, self._failed_starts = -math.inf, 0
        self._without_workers_since = time.monotonic()
        with ExitStack() as stack:
            if cluster.has_own_ray():
                if address:
                    raise InputError("address: Ray is already running in this process. Leave the address out.")
            elif address:
                stack.enter_context(cluster.existing_ray(address))
            else:
                stack.enter_context(cluster.local_ray(workers or cluster.allowed_cores()))
            import ray

            self._ray: Any = ray
            self._head = ray.get_runtime_context().gcs_address
            self._actor: Any = ray.remote(num_cpus=1, max_restarts=0)(_actor_class())
            stack.callback(self._dismiss_all)
            self._stack = stack.pop_all()

    @property
    def is_busy(self) -> bool:
        return any(slot.tasks for slot in self._slots)

    def close(self) -> None:
        self._stack.close()

    def _dismiss_all(self) -> None:
        for slot in self._slots if cluster.answers(self._head) else ():
            self._ray.kill(slot.actor)

    def advance(self, backlog: Backlog, patience: float) -> list[Finished]:
        self._hire(backlog)
        self._hand_out(backlog)
        awaited = {slot.greeting or slot.tasks[0][0]: slot for slot in self._slots if slot.greeting or slot.tasks}
        if not awaited:
            time.sleep(patience)
            return []
        self._ray.wait(list(awaited), timeout=patience)
        finished = []
        for reference in self._ray.wait(list(awaited), num_returns=len(awaited), timeout=0)[0]:
            slot = awaited[reference]
            if slot.greeting:
                self._greet(slot)
            else:
                finished.append(self._collect(slot, backlog))
        for slot in list(self._slots):
            if slot.tasks and (lost := self._overdue(slot)):
                finished.append((self._dismiss(slot, backlog), lost))
        self._hand_out(backlog)
        return finished

    def _overdue(self, slot: _Slot) -> Lost | None:
        (reference, task), seconds = slot.tasks[0], time.monotonic() - slot.since
        is_large = len(task) > task.batch.granule
        limit = min(hard_limit(task.batch), OVERRUN_SECONDS if is_large else math.inf)
        if seconds <= limit or self._ray.wait([reference], timeout=0, fetch_local=False)[0]:
            return None
        message = f"stopped after {limit:g} s, well past solver.time_limit"
        return Lost("timeout", message, overran=seconds if is_large else 0)

    def _require_head(self) -> None:
        """Ray would block for a minute, and then end this process without a word."""
        if not cluster.answers(self._head):
            raise InputError(f"Ray's head at {self._head} is gone. Finished cases are stored: run again to resume.")

    def _hire(self, backlog: Backlog) -> None:
        if (now := time.monotonic()) - self._polled > POLL_SECONDS:
            self._require_head()
            self._nodes = {node["NodeID"]: node for node in self._ray.nodes() if node["Alive"]}
            self._polled = now
            if any(not slot.greeting for slot in self._slots):
                self._without_workers_since = now
            elif now - self._without_workers_since > (QUIET_SECONDS if self._cores else 0):
                self._notify(f"no worker has started yet. Ray has {self._cores} CPUs, which may be busy.")
                self._without_workers_since = math.inf
        # Asking for one more than there is lets an empty cluster that scales itself see demand.
        wanted = min(self._workers or max(self._cores, 1), backlog.waiting + sum(bool(s.tasks) for s in self._slots))
        while len(self._slots) < wanted:
            actor = self._actor.remote()
            self._slots.append(_Slot(actor, actor.start.remote(self._model, code_version())))

    @property
    def _cores(self) -> int:
        return sum(int(node["Resources"].get("CPU", 0)) for node in self._nodes.values())

    def _greet(self, slot: _Slot) -> None:
        try:
            slot.node, problem = self._ray.get(slot.greeting)
        except self._ray.exceptions.RayError as error:
            self._require_head()
            self._slots.remove(slot)
            self._ray.kill(slot.actor)
            self._failed_starts += 1
            if self._failed_starts > MOST_FAILED_STARTS + len(self._slots):
                reason = str(error).strip().splitlines()[-1]
                raise InputError(f"Ray's workers keep failing to start ({reason}). Try --workers 0.") from None
            return
        slot.greeting, self._failed_starts = None, 0
        if problem:
            host = self._nodes.get(slot.node, {}).get("NodeManagerHostname", "a node")
            raise InputError(f"A worker on {host} {problem}. Install the same packages on every node.")

    def _hand_out(self, backlog: Backlog) -> None:
        """A second task waits at each worker, so that none idles while the driver is busy."""
        ready = [slot for slot in self._slots if not slot.greeting]
        for depth in (0, 1):
            for slot in ready:
                if not backlog.waiting:
                    return
                if len(slot.tasks) != depth or not self._may_start(slot, backlog):
                    continue
                fair_share = math.ceil(backlog.waiting / len(self._slots))
                if task := backlog.take(lambda batch, count, s=slot: self._fits(s, batch, count), fair_share):  # type: ignore[misc]
                    self._send(slot, task, backlog)

    def _neighbours(self, slot: _Slot) -> list[_Slot]:
        return [other for other in self._slots if other.node == slot.node and other is not slot]

    def _spare_cores(self, slot: _Slot) -> int:
        """On its node, besides its own."""
        cores = int(self._nodes.get(slot.node, {}).get("Resources", {}).get("CPU", 0))
        neighbours = self._neighbours(slot)
        others = max(min(cores, self._workers or cores) - 1, len(neighbours))
        return others - sum(bool(other.tasks) + other.borrowed for other in neighbours)

    def _may_start(self, slot: _Slot, backlog: Backlog) -> bool:
        if not slot.tasks:
            return self._spare_cores(slot) >= 0
        running = slot.tasks[0][1]
        if running.losses:  # a crash of the next task could swallow its reply, and so earn it the blame
            return False
        return not backlog.may_be_slow(running) and backlog.waiting >= len(self._slots) * len(running)

    def _fits(self, slot: _Slot, batch: Batch, count: int) -> bool:
        if self._seats and batch.licence:
            holders = sum(any(t.batch.licence for _, t in s.tasks) for s in self._slots if s is not slot)
            if holders >= self._seats:
                return False
        taken = sum(other.memory for other in self._neighbours(slot))
        budget = MEMORY_SHARE * self._nodes.get(slot.node, {}).get("Resources", {}).get("memory", math.inf)
        # The smallest task is tried alone on a node whatever the estimate says.
        return taken + batch.memory(count) <= budget or (not taken and count <= batch.granule)

    def _send(self, slot: _Slot, task: Task, backlog: Backlog) -> None:
        threads = 1
        if not slot.tasks:
            slot.since = time.monotonic()
            threads = max(1, min(task.batch.most_threads, 1 + self._spare_cores(slot) // (1 + backlog.waiting)))
            slot.borrowed = threads - 1
        slot.tasks.append((slot.actor.solve.remote(task.batch, Circumstances(task.peers, threads)), task))

    def _collect(self, slot: _Slot, backlog: Backlog) -> Finished:
        try:
            result = self._ray.get(slot.tasks[0][0])
        except self._ray.exceptions.RayError as error:
            cause = "ran out of memory" if "memory" in type(error).__name__.lower() else "died"
            return self._dismiss(slot, backlog), Lost("failed", f"its worker {cause}", may_be_chance=True)
        slot.since, slot.borrowed = time.monotonic(), 0
        return slot.tasks.popleft()[1], result

    def _dismiss(self, slot: _Slot, backlog: Backlog) -> Task:
        """Returns the task that was running. Those behind it are blameless."""
        self._require_head()
        self._ray.kill(slot.actor)
        self._slots.remove(slot)
        running, *waiting = (task for _, task in slot.tasks)
        backlog.put_back(waiting)
        return running
