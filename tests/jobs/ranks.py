"""Ranks for the tests: threads would share rank 0's state, so the others are forked processes."""

import contextlib
import multiprocessing
import os
import socket
import sys

import pytest

import torchpet

LOOPBACK = "lo0" if sys.platform == "darwin" else "lo"


def environment(rank, size, port):
    meeting = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(port), "GLOO_SOCKET_IFNAME": LOOPBACK}
    return {"RANK": str(rank), "WORLD_SIZE": str(size), **meeting}


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def serve():
    torchpet.on_ranks(print, patience=120)


@contextlib.contextmanager
def ranks(size, target=serve):
    """Yields the other ranks' processes, and makes this one rank 0."""
    port = free_port()

    def other(rank):
        os.environ.update(environment(rank, size, port))
        target()

    fork = multiprocessing.get_context("fork")
    others = [fork.Process(target=other, args=(rank,)) for rank in range(1, size)]
    for process in others:
        process.start()
    try:
        with pytest.MonkeyPatch.context() as patch:
            for name, value in environment(0, size, port).items():
                patch.setenv(name, value)
            yield others
    finally:
        for process in others:
            process.join(5)
            process.kill()


def on(size, work):
    with ranks(size) as others:
        result = torchpet.on_ranks(work, patience=120)
    assert [process.exitcode for process in others] == [0] * (size - 1)
    return result
