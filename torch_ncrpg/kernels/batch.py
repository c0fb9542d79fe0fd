"""Many arrays, stepped by one call."""

import enum

import numpy as np

from . import records, threads

Layout = tuple[int, int, int]  # outer, length, inner

_ENTRIES_PER_THREAD = 16384
_PHASE, _OUTCOME, _SCRATCH, _RANK, _TEAM, _BARRIER = (
    list(records.JOB.fields or ()).index(name)
    for name in ("phase", "outcome", "scratch", "rank", "team", "barrier")
)


class Outcome(enum.IntEnum):
    FINE = records.FINE
    NOT_FINITE = records.NOT_FINITE
    OFF_MANIFOLD = records.OFF_MANIFOLD


class Batch:
    """Arrays of one dtype that the kernel `kind`, "sphere" or "flat", steps in place.

    The caller fills in `tasks` (see `records.TASK`) and keeps the arrays alive.
    """

    def __init__(self, kind: str, dtype: str, layouts: list[Layout]) -> None:
        from .entry import entry_point  # Numba takes a third of a second to import

        self.tasks = np.zeros(len(layouts), records.TASK)
        self.tasks["outer"], self.tasks["length"], self.tasks["inner"] = zip(*layouts, strict=True)
        entries = sum(outer * length * inner for outer, length, inner in layouts)
        self._most_threads = max(1, entries // _ENTRIES_PER_THREAD)
        self._shared = all(map(self.shares_points, layouts))
        self._scratch, self._scratch_threads = np.empty(0, np.uint8), 0

        job = np.zeros(1, records.JOB)
        job["tasks"], job["n_tasks"], job["entries"] = self.tasks.ctypes.data, len(layouts), entries
        self._job, self._address = job.view(np.int64).data, job.ctypes.data
        kernel = entry_point(kind, dtype)
        self._call, self._function = kernel.ctypes, kernel.address

    @staticmethod
    def shares_points(layout: Layout) -> bool:
        """Whether threads should split each point: long columns are read best row by row."""
        _, length, inner = layout
        return inner > 1 and length >= 64 and length * inner >= 4 * _ENTRIES_PER_THREAD

    def scan(self, n_threads: int) -> Outcome:
        """Look for gradients that are not finite. Changes nothing."""
        return self._run(records.SCAN, n_threads)

    def step(self, n_threads: int) -> Outcome:
        return self._run(records.STEP, n_threads)

    def count(self) -> None:
        """Add one to each task's count of steps."""
        self._run(records.COUNT, 1)

    def _run(self, phase: int, n_threads: int) -> Outcome:
        job, n_threads = self._job, min(n_threads, self._most_threads)
        if n_threads > self._scratch_threads:
            self._scratch = np.zeros(n_threads * records.SCRATCH + 64, np.uint8)
            self._scratch_threads = n_threads
            job[_SCRATCH] = (self._scratch.ctypes.data + 63) // 64 * 64
        job[_PHASE], job[_OUTCOME] = phase, records.FINE
        if n_threads > 1 and (team := threads.team()):
            job[_RANK], job[_TEAM] = team.rank, team.size
            job[_BARRIER] = team.barrier if self._shared else 0
            team.launch(self._function, self._address, n_threads, 0)
        else:
            job[_TEAM] = job[_BARRIER] = 0
            self._call(self._address)
        return Outcome(job[_OUTCOME]) if job[_OUTCOME] else Outcome.FINE
