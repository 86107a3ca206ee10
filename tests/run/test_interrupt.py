import signal
import sys

import numpy as np
import pytest

from tests.processes import LAYERS, PATIENCE, python

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="sends a POSIX signal")

# A shell starts its background jobs with SIGINT ignored, and their children inherit that.
ENDLESS = """
import signal, sys
import numpy as np
from bssmf import _cli, bssmf
from bssmf._solvers.alternating import Alternating
from bssmf_kernels.runtime import threads

def never(solver, tol, calls=[]):
    calls.append(tol)
    if len(calls) == 3:
        print("running", flush=True)

signal.signal(signal.SIGINT, signal.default_int_handler)
Alternating.settled, Alternating.max_iter, threads.HANDOVER = never, 10**9, 1
"""


def interrupt(code, *arguments, **variables):
    with python("-c", ENDLESS + code, *arguments, **variables) as child:
        assert child.stdout.readline() == "running\n", child.stderr.read()
        child.send_signal(signal.SIGINT)
        _, err = child.communicate(timeout=PATIENCE)
    return child.returncode, err.splitlines()[-1]


@pytest.mark.parametrize("layer", LAYERS)
def test_ctrl_c_ends_a_fit_with_keyboard_interrupt(layer):
    code = "bssmf(np.random.default_rng(0).random((70, 300)), 3, n_threads=2)"
    ending = interrupt(code, NUMBA_THREADING_LAYER=layer)
    assert ending == (-signal.SIGINT, "KeyboardInterrupt")


def test_ctrl_c_ends_the_command_with_status_130_and_no_model(tmp_path):
    data = tmp_path / "data.npy"
    np.save(data, np.random.default_rng(0).random((70, 300)))
    ending = interrupt("sys.exit(_cli.main())", "fit", data, "-r", 3, "-o", tmp_path / "model.npz")
    assert ending == (130, "bssmf: error: interrupted")
    assert list(tmp_path.iterdir()) == [data]
