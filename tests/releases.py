"""Runs an earlier release, from the project's history, in a process of its own."""

import contextlib
import io
import json
import os
import subprocess
import sys
import tarfile
from pathlib import Path

import pytest

# Answers each line of Python with its value, or with the name of its error.
SERVER = """
import json, sys, hashstore
assert hashstore.__file__.startswith(sys.argv[1])
for line in sys.stdin:
    try:
        print(json.dumps(eval(line), default=repr), flush=True)
    except Exception as error:
        print(json.dumps(type(error).__name__), flush=True)
"""


@contextlib.contextmanager
def running(commit, folder):
    """Gives a function that has the release evaluate a line."""
    root = Path(__file__).parents[1]
    try:
        command = ["git", "archive", commit, "hashstore"]
        archive = subprocess.run(command, cwd=root, capture_output=True, check=True).stdout
    except (OSError, subprocess.CalledProcessError):
        pytest.skip("this needs git, and a clone with the project's history")
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")
    if os.name != "posix":
        pytest.skip("the earlier release does not run on this system")
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    environment = os.environ | {"PYTHONPATH": str(folder)}
    with subprocess.Popen(
        [sys.executable, "-c", SERVER, str(folder)], cwd=folder, env=environment, **pipes
    ) as child:

        def ask(line):
            print(line, file=child.stdin, flush=True)
            return json.loads(child.stdout.readline())

        yield ask
