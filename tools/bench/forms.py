"""Times the conversion of a million codes beside a bare `bytes.fromhex` loop."""

import argparse
import random
import time
from collections.abc import Callable
from functools import partial
from typing import Any

from hashstore.kinds.codes.forms import as_codes

REPEATS = 5


def best_seconds(work: Callable[[], object]) -> float:
    """The least processor time of a few runs, not counting the freeing of the result."""
    timings = []
    for _ in range(REPEATS):
        start = time.thread_time()
        result = work()
        timings.append(time.thread_time() - start)
        del result
    return min(timings)


def bare_loop(strings: list[str]) -> list[bytes]:
    return [bytes.fromhex(s) for s in strings]


def batches(count: int, bits: int) -> dict[str, list[Any]]:
    """The same random codes in each form that the width allows."""
    rng = random.Random(0)
    numbers = [rng.getrandbits(bits) for _ in range(count)]
    forms: dict[str, list[Any]] = {
        "Hex": [f"{number:0{bits // 4}x}" for number in numbers],
        "Hex short of leading zeros": [f"{number:0{bits // 4 - 4}x}" for number in numbers],
        "Hex from `hex()`": [hex(number) for number in numbers],
        "Unsigned integers": numbers,
    }
    if bits == 64:
        forms["Signed integers"] = [number - (number >> 63 << 64) for number in numbers]
    return forms


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=1_000_000, help="codes in a batch")
    count = parser.parse_args().count
    print("| Bits | Form | `as_codes`, ms | `bytes.fromhex` loop, ms | Ratio |")
    print("|---:|---|---:|---:|---:|")
    for bits in (64, 256):
        forms = batches(count, bits)
        expected = b"".join(bare_loop(forms["Hex"]))
        baseline = best_seconds(partial(bare_loop, forms["Hex"]))
        for name, values in forms.items():
            if as_codes(values, bits).tobytes() != expected:
                raise SystemExit(f"{name} at {bits} bits gave the wrong codes")
            seconds = best_seconds(partial(as_codes, values, bits))
            print(
                f"| {bits} | {name} | {seconds * 1e3:.0f} | {baseline * 1e3:.0f} "
                f"| {seconds / baseline:.2f} |"
            )


if __name__ == "__main__":
    main()
