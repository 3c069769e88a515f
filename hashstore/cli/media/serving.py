"""What a worker process runs. It imports little, since every worker must wait for that."""

import os
import pickle
import sys
from typing import Any

# A worker takes its parent's module path, so that it finds the same libraries.
PROGRAM = f"""
import pickle, sys
sys.path[:] = pickle.load(sys.stdin.buffer)
from {__name__} import serve
serve()
"""


def serve() -> None:
    """Answer the parent's tasks until standard input closes, as it does when the parent ends."""
    with open(os.dup(sys.stdout.fileno()), "wb") as answers:
        os.dup2(sys.stderr.fileno(), sys.stdout.fileno())  # A stray print must not reach the pipe.
        answer: Any = "ready"
        while True:
            pickle.dump(answer, answers)
            answers.flush()
            try:
                function, inputs = pickle.load(sys.stdin.buffer)
            except EOFError:
                return
            try:
                answer = list(map(function, inputs))
            except Exception as error:
                answer = error
