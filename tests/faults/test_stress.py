import subprocess
import sys
from pathlib import Path

from sharing.processes import PATIENCE


def test_random_kills_and_a_short_load_agree_with_the_model(tmp_path):
    tool = Path(__file__).parents[2] / "tools" / "stress.py"
    options = ["--kills", "15", "--seconds", "1", "--directory", tmp_path]

    run = subprocess.run(
        [sys.executable, tool, *options], capture_output=True, text=True, timeout=5 * PATIENCE
    )

    assert (run.returncode, run.stderr) == (0, "")
    assert "| kills | 15 |" in run.stdout
    assert "| compactions |" in run.stdout
