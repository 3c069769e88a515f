"""What passes between Python and a kernel, and what is refused."""

import ctypes
import math
import sys
import threading
import time

import numpy as np
import pytest
from sample_kernels import POINT, echo, last_y, square, sum_logarithms, sum_rows, wait_for_flag

MATRIX = np.arange(12, dtype=np.float32).reshape(3, 4)


def read_only(array):
    view = array.view()
    view.flags.writeable = False
    return view


@pytest.mark.parametrize(
    "numbers",
    [
        (-(2**63), 2**64 - 1, -(2**31), 255, -1.0, True),
        (-1, 0, 2**31 - 1, 0, math.inf, False),
        (np.uint32(7), np.int64(8), np.True_, np.uint8(9), np.float32(0.5), np.False_),
        (True, False, 0, 1, 3, 1),
    ],
)
def test_numbers_come_back_as_they_went(numbers):
    returned = echo(*numbers)

    assert returned == numbers
    assert list(map(type, returned)) == [int, int, int, int, float, bool]


@pytest.mark.parametrize(
    ("position", "value", "error", "message"),
    [
        (0, 2**63, OverflowError, "signed .* in the range of int64"),
        (1, -1, OverflowError, "unsigned .* in the range of uint64"),
        (2, 2**31, OverflowError, "short .* in the range of int32"),
        (3, -1, OverflowError, "byte .* in the range of uint8"),
        (0, 1.5, TypeError, "signed .* int64, not float"),
        (1, "1", TypeError, "unsigned .* uint64, not str"),
        (4, None, TypeError, "fraction .* float32, not NoneType"),
        (0, np.array(1), TypeError, "signed .* not a 0-d array of int64"),
    ],
)
def test_a_wrong_number_is_named(position, value, error, message):
    arguments = [0] * 6
    arguments[position] = value
    with pytest.raises(error, match=message):
        echo(*arguments)


class Subclass(np.ndarray):
    pass


@pytest.mark.parametrize(
    "matrix", [MATRIX, read_only(MATRIX), MATRIX.view(Subclass), MATRIX[::5], MATRIX[:0]]
)
def test_a_contiguous_array_is_read_in_place(matrix):
    sums = np.zeros(len(matrix))

    assert sum_rows(matrix, sums) is None
    assert sums.tolist() == matrix.sum(axis=1).tolist()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((MATRIX.astype("f8"), np.zeros(3)), "matrix .* of float32, not a 2-d array of float64"),
        ((MATRIX.astype(">f4"), np.zeros(3)), "not a 2-d array of >f4"),
        ((MATRIX[0], np.zeros(3)), "2-d array of float32, not a 1-d array"),
        ((MATRIX[:, :2], np.zeros(3)), "C-contiguous .* not a strided"),
        ((MATRIX.tolist(), np.zeros(3)), "not list"),
        ((MATRIX, read_only(np.zeros(3))), "sums .* a writable .* not a read-only"),
        ((MATRIX,), "takes 2 arguments, not 1"),
    ],
)
def test_a_wrong_array_is_named(arguments, message):
    with pytest.raises(TypeError, match=message):
        sum_rows(*arguments)


def test_a_structured_array_needs_the_same_fields():
    assert last_y(np.array([(1, 2.5), (3, 4.5)], POINT)) == 4.5
    with pytest.raises(TypeError, match="points"):
        last_y(np.zeros(1, [("y", np.float64), ("x", np.int64)]))


def test_calls_neither_keep_nor_drop_references():
    points, wrong, large = np.zeros(1, POINT), np.zeros(1), 2**63 + 1

    def counts_after_calls():
        for _ in range(100):
            last_y(points.astype(POINT.descr)), last_y(points), echo(0, large, 0, 0, 0, 0)
            with pytest.raises(TypeError):
                last_y(wrong)
        return [sys.getrefcount(value) for value in (points, points.dtype, wrong, large)]

    assert counts_after_calls() == counts_after_calls()


def test_a_kernel_can_read_a_table_and_raise():
    assert square(12) == 144
    with pytest.raises(IndexError, match="too large"):
        square(100)


def test_a_kernel_can_call_the_c_library_and_use_much_stack():
    assert sum_logarithms(20_000) == pytest.approx(math.lgamma(20_001))


def test_the_entry_point_is_a_c_function():
    assert ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_int64)(square.entry_point())(9) == 81
    with pytest.raises(TypeError, match="no_cfunc_wrapper"):
        echo.entry_point()


def test_other_threads_run_while_a_kernel_does():
    state = np.zeros(2, np.int64)

    def answer():
        while not state[0]:
            time.sleep(0.001)
        state[1] = 7

    threading.Thread(target=answer, daemon=True).start()

    assert wait_for_flag(state, np.zeros(1, np.int64)) == 7
