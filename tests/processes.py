"""Child interpreters that cannot outlive their test."""

import json
import os
import signal
import subprocess
import sys
from contextlib import contextmanager, suppress
from pathlib import Path

SCENES = Path(__file__).with_name("scenes.py")
PATIENCE = 600  # seconds, which only a hang uses up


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
                os.killpg(child.pid, signal.SIGKILL)


def output(*arguments, **variables):
    """Return the JSON that a successful child prints."""
    with python(*arguments, **variables) as child:
        out, err = child.communicate(timeout=PATIENCE)
    assert child.returncode == 0, err
    # Numba prints a line of its own when it cannot stop TBB before a fork.
    return json.loads(next(line for line in out.splitlines() if line and "fork()" not in line))
