"""Standing between a sweeper and its launcher, to hear of every job and to queue local ones."""

import contextlib
import signal
import threading
from collections import deque
from collections.abc import Iterator, Sequence
from typing import Any

import psutil
from hydra.core.plugins import Plugins
from hydra.core.utils import JobReturn, JobStatus

from torchpet.app.messages import say
from torchpet.errors import InputError

_GRACE = 3.0  # seconds for a job to stop by itself


class Watched:
    """A launcher that notes its failures. With ``places``, it runs so many jobs at a time."""

    def __init__(self, places: int | None) -> None:
        self.launcher: Any = None
        self.failures: dict[str, BaseException] = {}
        self.launched = 0
        self._places = places

    def __getattr__(self, name: str) -> Any:
        return getattr(vars(self).get("launcher"), name)

    def launch(
        self, job_overrides: Sequence[Sequence[str]], initial_job_idx: int
    ) -> Sequence[JobReturn]:
        jobs = dict(enumerate(job_overrides, initial_job_idx))
        if self._places:
            returns = _in_turn(self.launcher, jobs, self._places)
        else:
            returns = self.launcher.launch(job_overrides, initial_job_idx=initial_job_idx)
        self.launched += len(jobs)
        for (number, overrides), job in zip(jobs.items(), returns, strict=True):
            if job.status is JobStatus.FAILED:
                self.failures[f"#{number} ({' '.join(overrides)})"] = job._return_value
        return returns

    def account(self) -> str:
        lines = [f"{len(self.failures)} of {self.launched} jobs failed."]
        for job, error in self.failures.items():
            kind = "" if isinstance(error, InputError) else f"{type(error).__name__}: "
            lines.append(f"  {job}: {kind}{str(error).strip()}".partition("\n")[0])
        return "\n".join(lines)


@contextlib.contextmanager
def watching(places: int | None) -> Iterator[None]:
    """Name every job that fails in here. A sweeper raises only the first one's error, or none."""
    plugins, watched = Plugins.instance(), Watched(places)
    usual = plugins.instantiate_launcher

    def instantiate(*args: Any, **kwargs: Any) -> Watched:
        watched.launcher = usual(*args, **kwargs)
        return watched

    vars(plugins)["instantiate_launcher"] = instantiate
    try:
        yield
    except InputError as error:
        if error not in watched.failures.values():
            raise
        account, watched.failures = watched.account(), {}
        raise InputError(account) from error
    finally:
        del vars(plugins)["instantiate_launcher"]
        if watched.failures:
            say(watched.account())


def _in_turn(launcher: Any, jobs: dict[int, Sequence[str]], places: int) -> list[JobReturn]:
    """submitit's local launcher starts all that it is given, and each job's time limit with it."""
    waiting, returns = deque(jobs), {}

    def work() -> None:
        while True:
            try:
                number = waiting.popleft()
            except IndexError:
                return
            try:
                (returns[number],) = launcher.launch([jobs[number]], initial_job_idx=number)
            except Exception as error:  # its process died
                returns[number] = JobReturn(
                    overrides=jobs[number], status=JobStatus.FAILED, _return_value=error
                )

    earlier = set(psutil.Process().children())
    workers = [threading.Thread(target=work, daemon=True) for _ in range(min(places, len(jobs)))]
    try:
        for worker in workers:
            worker.start()
        for worker in workers:
            worker.join()
    except BaseException:
        waiting.clear()
        _end_children(earlier)
        threading.Event().wait(0.5)  # a worker may have been about to start a job
        _end_children(earlier)
        raise
    return [returns[number] for number in jobs]


def _end_children(spared: set[psutil.Process]) -> None:
    """submitit's jobs ignore SIGTERM, and are made to outlast the process that started them."""
    controllers, jobs = set(psutil.Process().children()) - spared, []
    for controller in controllers:
        with contextlib.suppress(psutil.NoSuchProcess):
            jobs += controller.children(recursive=True)
            controller.kill()  # an interrupted one prints a traceback
    for job in jobs:
        with contextlib.suppress(psutil.NoSuchProcess):
            job.send_signal(signal.SIGINT)
    for job in psutil.wait_procs(jobs, _GRACE)[1]:
        with contextlib.suppress(psutil.NoSuchProcess):
            job.kill()
