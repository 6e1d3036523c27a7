"""Dask inside the tests' own process, so that no worker has to import torch again."""

import logging
from contextlib import contextmanager

import dask
from distributed import LocalCluster

from certdw.experiments.engine import _UNWATCHED


@contextmanager
def cluster_here(n_workers=1):
    """The address of a real scheduler on the loopback interface, whose workers are threads."""
    quiet = {"silence_logs": logging.CRITICAL, "scheduler_kwargs": {"dashboard": False}, "memory_limit": 0}
    local = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": "127.0.0.1:0", "processes": False}
    with dask.config.set(_UNWATCHED):
        cluster = LocalCluster(n_workers=n_workers, threads_per_worker=1, **quiet, **local)
    with cluster:
        yield cluster.scheduler_address
