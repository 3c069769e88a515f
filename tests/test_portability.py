"""Every processor must give the same answers, whichever instructions the kernels use on it."""

import os
import subprocess
import sys
from pathlib import Path

SCRIPT = Path(__file__).with_name("portable_answers.py")


def test_generic_code_gives_the_same_answers(tmp_path):
    """The generic process also checks the other's store, which rebuilds each of its tables."""

    def answers(action, **environment):
        command = [sys.executable, SCRIPT, action, tmp_path / "store"]
        return subprocess.check_output(command, env=os.environ | environment, text=True)

    native = answers("make")

    assert len(native.splitlines()) > 10
    assert answers("read", NUMBA_CPU_NAME="generic") == native
