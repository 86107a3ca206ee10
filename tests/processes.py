"""Child interpreters and Dask clusters that cannot outlive their test."""

import json
import os
import signal
import subprocess
import sys
import tempfile
import time
import warnings
from contextlib import contextmanager, suppress
from ctypes.util import find_library
from importlib import metadata
from pathlib import Path

SCENES = Path(__file__).with_name("scenes.py")
PATIENCE = 600  # seconds, which only a hang uses up
# Numba's threading layers, as far as they are installed.
LAYERS = ["workqueue"]
LAYERS += ["omp"] if sys.platform == "linux" and find_library("gomp") else []
LAYERS += ["tbb"] if any(metadata.distributions(name="tbb")) else []


@contextmanager
def python(*arguments, **variables):
    environment = os.environ | {"NUMBA_NUM_THREADS": "2"} | variables
    with subprocess.Popen(
        [sys.executable, *map(str, arguments)],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        env={name: str(value) for name, value in environment.items() if value is not None},
        start_new_session=True,
    ) as child:
        try:
            yield child
        finally:
            with suppress(ProcessLookupError, PermissionError):
                if sys.platform == "win32":
                    child.kill()
                else:
                    os.killpg(child.pid, signal.SIGKILL)


def output(*arguments, **variables):
    """Return the JSON that a successful child prints."""
    with python(*arguments, **variables) as child:
        out, err = child.communicate(timeout=PATIENCE)
    assert child.returncode == 0, err
    # TBB may print a notice at a fork.
    return json.loads(next(line for line in out.splitlines() if line and "fork()" not in line))


def wait_until(condition):
    deadline = time.monotonic() + PATIENCE
    while not condition():
        if time.monotonic() > deadline:
            raise TimeoutError
        time.sleep(0.02)


@contextmanager
def local_cluster(**options):
    """A cluster on loopback, without the limits of Dask's that only an idle machine keeps."""
    import dask
    from distributed import LocalCluster, Nanny

    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        # By default, all clusters of a machine queue for the lock of one folder. Dask warns if
        # making its own in there takes a second, and warnings are errors here.
        with dask.config.set({"temporary-directory": folder}), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Creating scratch directories")
            cluster = LocalCluster(host="127.0.0.1", dashboard_address="127.0.0.1:0", **options)
        with cluster:
            try:
                yield cluster
            finally:
                # The cluster would raise an error if a process took more than a few seconds to end.
                for worker in list(cluster.workers.values()):
                    if isinstance(worker, Nanny):
                        cluster.sync(worker.close, timeout=PATIENCE)
