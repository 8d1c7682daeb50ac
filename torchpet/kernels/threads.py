"""Numba's threads beside PyTorch's: one count for both, and a process that may fork.

The two share one OpenMP library. Numba sets its count to all cores when it starts its threads,
and GNU's hangs in a forked child, which has the parent's record of threads but not the threads.
"""

import ctypes
import os
import sys
import threading

import numba
from numba.np.ufunc import parallel

from torchpet.errors import InputError

_PAUSE_SOFT = 1  # omp_pause_soft
_launch = parallel._launch_threads
_seen = threading.local()  # both libraries keep a count for each calling thread
_released = True  # whether OpenMP gave up its threads before the last fork
_stranded = False  # whether this process was forked from one where it did not


def _count() -> int:
    """PyTorch's threads. Reading a stored run does not import it, and goes by OpenMP's variable."""
    if "torch" in sys.modules:
        return sys.modules["torch"].get_num_threads()
    asked = os.getenv("OMP_NUM_THREADS", "").partition(",")[0].strip()
    return (asked.isdigit() and int(asked)) or numba.config.NUMBA_NUM_THREADS


def _keep(count: int) -> None:
    if "torch" in sys.modules and _count() != count:
        sys.modules["torch"].set_num_threads(count)


def ready() -> None:
    """Start numba's threads, and give them PyTorch's count whenever that has changed."""
    if _stranded:
        raise InputError(
            "This process was forked from one that had started OpenMP's threads, and would hang. "
            "Start it with `spawn`: multiprocessing.get_context('spawn').Pool()."
        )
    count, last = _count(), getattr(_seen, "count", None)
    if count == last:
        return
    _launch()
    _keep(count)
    _seen.count = count
    most = numba.get_num_threads() if last is None else numba.config.NUMBA_NUM_THREADS
    numba.set_num_threads(min(count, most))


def _before_fork() -> None:
    """End OpenMP's idle threads. Parent and child each start new ones when they need them."""
    global _released
    try:
        with open("/proc/self/maps", "rb") as maps:
            paths = {line.split(None, 5)[5].strip() for line in maps if b"/libgomp" in line}
        libraries = [ctypes.CDLL(os.fsdecode(path)) for path in paths]
        _released = not any(one.omp_pause_resource_all(_PAUSE_SOFT) for one in libraries)
    except (OSError, AttributeError):  # a library from before OpenMP 5
        _released = False


def _in_child() -> None:
    global _stranded
    started, count = parallel._is_initialized, _count()
    if started and numba.threading_layer() == "omp":
        if _released:
            from numba.np.ufunc import omppool

            # Numba kills a child of the process that called this last.
            ctypes.CFUNCTYPE(None, ctypes.c_int)(omppool.launch_threads)(parallel.NUM_THREADS)
        else:
            _stranded = True
    _keep(count if _released else 1)


# Numba starts its threads from many places, such as loading a cached kernel; all call this.
parallel._launch_threads = ready
if sys.platform == "linux":
    os.register_at_fork(before=_before_fork, after_in_child=_in_child)
