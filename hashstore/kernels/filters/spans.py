"""Finds the postings of a field's tables that pass some tests. Stays in bounds on any bytes."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numba import types

from hashstore.kernels.common.arguments import STRUCT, STRUCTS, address_of
from hashstore.kernels.common.selection import is_dead
from hashstore.kernels.filters.building import value_at
from hashstore.kernels.filters.comparing import compare
from hashstore.kernels.filters.matching import matches, operand_of, test_of
from hashstore.kernels.filters.structs import (
    ABOVE,
    ANY_OF,
    AT_LEAST,
    AT_MOST,
    BELOW,
    DECIMAL,
    EXISTS,
    IS_EXACT,
    LARGEST_REMAINDER,
    NUMBER,
    OUTSIDE,
    POSTING_COUNT,
    REPORT_WORDS,
    ROW_BITS,
    RUN,
    SPAN,
    SPAN_COUNT,
    STARTS_WITH,
    TABLE_HEADER,
    TABLE_HEADER_BYTES,
)
from hashstore.kernels.filters.texts import shortened
from hashstore.kernels.filters.values import Value, payloads_at
from hashstore.kernels.runtime.intrinsics import (
    array_at,
    array_in,
    popcount,
    stack_array,
    trailing_zeros,
    without_lowest_bit,
)
from hashstore.kernels.runtime.jit import inlined, kernel, reads, routine, writes

_PROGRAM, _WORDS = reads(types.uint8), writes(types.int64)
_BLOCK = 64
# How much of a value is compared with an operand.
_VALUE, _PREFIX, _KIND = range(3)
_MOST_CODES_BANDED = 1 << 15


class _Table(NamedTuple):
    places: Any
    firsts: Any
    postings: int
    items_address: int
    rows_address: int
    has_lists: bool
    has_decimals: bool


@inlined
def _table_of(run: Any) -> _Table:
    header = array_at(run.address, 1, TABLE_HEADER)[0]
    values, postings = header.values, header.postings
    item_bytes = 8 * postings if header.has_items else 0
    needed = TABLE_HEADER_BYTES + 12 * values + 4 + item_bytes + 4 * postings
    if not (0 <= values <= run.size and 0 <= postings <= run.size and needed <= run.size):
        values = postings = item_bytes = 0
    places = run.address + TABLE_HEADER_BYTES
    items = places + 8 * values
    return _Table(
        array_at(places, values, np.int64),
        array_at(items + item_bytes, values + 1, np.uint32),
        postings,
        items if item_bytes else 0,
        items + item_bytes + 4 * (values + 1),
        header.has_lists != 0,
        header.kinds >> DECIMAL & 1 != 0,
    )


@routine
def _count_before(data: Any, places: Any, program: Any, operand: Value, by: int, ties: int) -> int:
    """How many values sort before an operand. With `ties` of 1, equal values are counted too."""
    low, high = 0, len(places)
    while low < high:
        middle = (low + high) >> 1
        value = value_at(data, places[middle])
        if by == _PREFIX and value.kind == operand.kind:
            value = shortened(value, operand.whole)
        order = value.kind - operand.kind if by == _KIND else compare(data, value, program, operand)
        low, high = (middle + 1, high) if order < ties else (low, middle)
    return low


@inlined
def _is_rough(table: _Table, operand: Value) -> bool:
    """Whether it takes the digits of decimals to compare them, which a table does not go by."""
    return table.has_decimals and operand.kind == NUMBER and operand.start > 0


@inlined
def _with_remainder(number: Value, remainder: int) -> Value:
    return Value(number.kind, number.real, remainder, number.start, number.stop)


@routine
def _passing(
    data: Any, table: _Table, program: Any, operator: int, number: int, output: Any
) -> tuple[int, int]:
    """The stretch of values that pass a test with one operand, or else a wider one."""
    places = table.places
    if operator == EXISTS:
        return 0, len(places)
    floor = ceiling = operand_of(program, number)
    is_rough = _is_rough(table, floor)
    if is_rough:
        floor = _with_remainder(floor, -2 * LARGEST_REMAINDER)
        ceiling, output[IS_EXACT] = _with_remainder(floor, 2 * LARGEST_REMAINDER), 0
    by = _KIND if BELOW <= operator <= AT_MOST else _VALUE
    low = _count_before(data, places, program, floor, by, np.int64(operator == ABOVE))
    by = _KIND if ABOVE <= operator <= AT_LEAST else _VALUE
    by = _PREFIX if operator == STARTS_WITH else by
    rest = places[low : low + 1] if operator == ANY_OF and not is_rough else places[low:]
    return low, low + _count_before(data, rest, program, ceiling, by, np.int64(operator != BELOW))


@inlined
def _note_span(table: _Table, low: int, high: int, first_row: int, output: Any) -> None:
    stop = min(np.int64(table.firsts[high]), table.postings)
    start = min(np.int64(table.firsts[low]), stop)
    if start < stop:
        span = array_in(output, REPORT_WORDS + 4 * output[SPAN_COUNT], 1, SPAN)[0]
        span.rows_address, span.count = table.rows_address + 4 * start, stop - start
        span.items_address = table.items_address + 8 * start if table.items_address else 0
        span.first_row = first_row
        output[SPAN_COUNT] += 1
        output[POSTING_COUNT] += stop - start


@inlined
def _note_gaps(
    data: Any, table: _Table, program: Any, test: Any, first_row: int, output: Any
) -> None:
    """Note the stretches of values between the operands of OUTSIDE."""
    start = np.int64(len(table.places) > 0 and table.places[0] < 0)
    for number in range(test.first_operand, test.first_operand + test.operand_count):
        low, high = _passing(data, table, program, ANY_OF, number, output)
        if not _is_rough(table, operand_of(program, number)):
            _note_span(table, start, low, first_row, output)
            start = max(start, high)
    _note_span(table, start, len(table.places), first_row, output)


@kernel(types.int64(STRUCT, STRUCTS, _PROGRAM, types.int64, types.int64, _WORDS))
def find_spans(
    payloads_struct: Any,
    run_structs: Any,
    program: Any,
    first_test: int,
    test_count: int,
    output: Any,
) -> int:
    """Find and count the postings that may pass some tests of one field, all together.

    There are several tests only for bounds, such as $gt with $lt. None may be CONTAINS. `output`
    needs room for its report, and in each run for one span more than there are operands.
    """
    data = payloads_at(address_of(payloads_struct)).data
    output[SPAN_COUNT], output[POSTING_COUNT], output[IS_EXACT] = 0, 0, 1
    runs, first = array_in(run_structs, 0, len(run_structs), RUN), test_of(program, first_test)
    for run_number in range(len(runs)):
        table, first_row = _table_of(runs[run_number]), runs[run_number].first_row
        if first.operator == OUTSIDE:
            _note_gaps(data, table, program, first, first_row, output)
            continue
        if first.operator == ANY_OF:
            for number in range(first.first_operand, first.first_operand + first.operand_count):
                low, high = _passing(data, table, program, first.operator, number, output)
                _note_span(table, low, high, first_row, output)
            continue
        low, high = 0, len(table.places)
        for number in range(first_test, first_test + test_count):
            test = test_of(program, number)
            own_low, own_high = _passing(
                data, table, program, test.operator, test.first_operand, output
            )
            if not table.has_lists:
                low, high = max(low, own_low), min(high, own_high)
            elif own_high - own_low <= high - low:
                # Different elements of a list may meet different bounds, so the stretches cannot be
                # intersected. The shortest is taken, and its rows are tested afterwards.
                low, high = own_low, own_high
        output[IS_EXACT] &= test_count == 1 or not table.has_lists
        _note_span(table, low, max(low, high), first_row, output)
    return output[POSTING_COUNT]


@kernel(types.int64(STRUCT, reads(types.int64), _WORDS))
def live_rows(payloads_struct: Any, spans: Any, rows: Any) -> int:
    """List the live rows of some spans. Returns their number, negated if they do not ascend."""
    payloads = payloads_at(address_of(payloads_struct))
    count, last, ascends = 0, -1, True
    for number in range(spans[SPAN_COUNT]):
        span = array_in(spans, REPORT_WORDS + 4 * number, 1, SPAN)[0]
        for offset in array_at(span.rows_address, span.count, np.uint32):
            row = span.first_row + offset
            if row < payloads.rows and not is_dead(payloads.tombstones, row):
                rows[count], count, ascends, last = row, count + 1, ascends and row > last, row
    return count if ascends else -count


@kernel(types.int64(_WORDS, writes(types.uint64)))
def sort_distinct(rows: Any, marks: Any) -> int:
    """Put the distinct rows first, in order, and count them. `marks` has a zero bit for each."""
    for row in rows:
        if 0 <= row >> 6 < len(marks):
            marks[np.uint64(row >> 6)] |= np.uint64(1) << np.uint64(row & 63)
    count = 0
    for place in range(len(marks)):
        word = np.int64(marks[place])
        while word:
            rows[np.uint64(count)] = 64 * place + trailing_zeros(word)
            word, count = without_lowest_bit(word), count + 1
    return count


@kernel(
    types.int64(
        *(STRUCT, reads(types.int64), _PROGRAM, types.boolean, reads(types.uint64, 2), types.int64),
        *(_WORDS, writes(types.int32)),
    )
)
def nearest_codes(
    payloads_struct: Any,
    spans: Any,
    program: Any,
    must_test: bool,
    queries: Any,
    radius: int,
    best: Any,
    distances: Any,
) -> int:
    """Fill `best` with the rows of the 64-bit codes in some spans that are nearest to one query.

    The tables hold a copy of the codes, so only a row that could enter the answer is looked up.
    `best` comes out sorted. Returns how many were found, or -1 if a table has no codes.
    """
    payloads, query = payloads_at(address_of(payloads_struct)), queries[0, 0]
    totals = stack_array(65, np.int64)  # Of the codes at each distance.
    for distance in range(65):
        totals[distance] = 0
    # Testing a row reads its payload, which is slow. So if the codes are few, they are scanned in
    # bands of growing distance, and far ones are never tested once `best` is full.
    goes_by_bands = must_test and spans[POSTING_COUNT] <= _MOST_CODES_BANDED
    for number in range(spans[SPAN_COUNT]):
        span = array_in(spans, REPORT_WORDS + 4 * number, 1, SPAN)[0]
        if not span.items_address:
            return -1
        for code in array_at(span.items_address, span.count if goes_by_bands else 0, np.uint64):
            totals[popcount(code ^ query)] += 1
    count = least = reached = 0
    while count < len(best) and least <= radius:
        wanted, most = 2 * reached + len(best), least
        reached += totals[most]
        while most < radius and reached < wanted:
            most += 1
            reached += totals[most]
        band = _Band(query, least, most, must_test)
        count, least = _scan_band(payloads, spans, program, band, best, count), most + 1
    for place in range(count):  # Until now each has its distance above its row.
        distances[place] = best[place] >> ROW_BITS
        best[place] &= (1 << ROW_BITS) - 1
    return count


class _Band(NamedTuple):
    query: int
    least: int
    most: int
    must_test: bool


@inlined
def _scan_band(payloads: Any, spans: Any, program: Any, band: _Band, best: Any, count: int) -> int:
    limit = (band.most + 1) << ROW_BITS
    for number in range(spans[SPAN_COUNT]):
        span = array_in(spans, REPORT_WORDS + 4 * number, 1, SPAN)[0]
        codes = array_at(span.items_address, span.count, np.uint64)
        offsets = array_at(span.rows_address, span.count, np.uint32)
        for start in range(0, span.count, _BLOCK):
            stop = min(start + _BLOCK, span.count)
            if stop - start == _BLOCK:
                nearest = np.int32(64)
                for i in range(_BLOCK):
                    distance = popcount(codes[np.uint64(start + i)] ^ band.query)
                    nearest = min(nearest, np.int32(distance))
                if np.int64(nearest) << ROW_BITS >= limit:
                    continue
            for i in range(start, stop):
                distance = popcount(codes[np.uint64(i)] ^ band.query)
                if distance << ROW_BITS >= limit or distance < band.least:
                    continue
                row = span.first_row + offsets[np.uint64(i)]
                entry = distance << ROW_BITS | row
                if entry >= limit or row >= payloads.rows or is_dead(payloads.tombstones, row):
                    continue
                if not band.must_test or matches(payloads, program, row):
                    count = _insert(best, count, entry)
                    limit = best[count - 1] if count == len(best) else limit
    return count


@inlined
def _insert(best: Any, count: int, entry: int) -> int:
    """Keep `best` in order and without repeats. The entry must belong in it."""
    place = count
    while place and best[place - 1] > entry:
        place -= 1
    if place and best[place - 1] == entry:
        return count
    for i in range(min(count, len(best) - 1), place, -1):
        best[i] = best[i - 1]
    best[place] = entry
    return min(count + 1, len(best))
