import subprocess
import sys
from pathlib import Path

from sharing.processes import PATIENCE


def stress(directory, **amounts):
    amounts = {"kills": 0, "seconds": 0, "races": 0, "interruptions": 0} | amounts
    options = [f"--{name}={amount}" for name, amount in amounts.items()]
    tool = Path(__file__).parents[2] / "tools" / "stress.py"
    command = [sys.executable, tool, *options, "--directory", directory]

    run = subprocess.run(command, capture_output=True, text=True, timeout=5 * PATIENCE)

    assert (run.returncode, run.stderr) == (0, "")
    return run.stdout


def test_random_kills_and_a_short_load_agree_with_the_model(tmp_path):
    printed = stress(tmp_path, kills=15, seconds=1)
    assert "| kills | 15 |" in printed
    assert "| compactions |" in printed


def test_threads_that_race_on_cold_snapshots_get_right_answers(memory_path):
    assert "| rounds of races" in stress(memory_path, races=25)


def test_signals_and_finalizers_can_read_write_and_close_inside_any_call(memory_path):
    printed = stress(memory_path, interruptions=10)
    assert "calls that returned" in printed and "calls that were refused" in printed
