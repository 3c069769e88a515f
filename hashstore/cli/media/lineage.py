"""Tells from two files' pixels whether one was made from the other.

More pixels, or more bytes, usually mark the better copy. They mislead when a picture was enlarged,
framed, or saved again at a higher quality. Each of those leaves a trace. The clearest is JPEG's: it
rounds the frequencies of each block to whole steps, and a copy stays close to its source's steps.
"""

from collections.abc import Iterator
from enum import Enum

import numpy as np

from hashstore.cli.media.overlay import BLOCK, Overlay, Pixels

# Sizes that differ by less than this factor count as the same.
SAME_SIZE = 1.02
# Resizing leaves the lowest frequencies of a block nearly as they were. The first is its mean.
_LOW_FREQUENCIES = ((0, 0), (0, 1), (1, 0), (1, 1), (0, 2), (2, 0))
# With fewer, a fit could be made to meet any steps.
_FEWEST_LEVELS, _FEWEST_BLOCKS = 8, 32
_MOST_BLOCKS_PER_LEVEL = 64
# How closely frequencies must keep to the steps, from 0 to 1, and in standard errors.
_LEAST_AGREEMENT, _LEAST_AGREEMENT_IF_RESIZED = 0.15, 0.08
_LEAST_STANDARD_ERRORS = 6
# Rounding adds less than the first of these in grey levels of fine detail, and JPEG the second.
_ROUNDING, _LEAST_DETAIL = 0.4, 1.5


class Origin(Enum):
    """How a file was made from another."""

    ENLARGED = "an enlarged copy"
    FRAMED = "a copy with a border added"
    SAVED_AGAIN = "a copy that was saved again"
    # The signs are too weak to let the file go.
    DOUBTFUL = "perhaps made from another of these"


def origin_of(copy: Pixels, source: Pixels) -> Origin | None:
    """How `copy` was made from `source`, or None if there is no sign that it was."""
    overlay = Overlay(copy, source)
    if not overlay.fits:
        return None
    if overlay.scale > SAME_SIZE:
        return _origin_if_larger(overlay)
    if overlay.has_frame:
        return Origin.FRAMED
    if not (agreement := _agreement_with_lower(overlay)):
        return Origin.DOUBTFUL if _may_hide_its_source(overlay) else None
    # A file that was edited between two savings has a fainter trace of the first.
    is_direct = agreement >= 0.7 * _agreement_if_saved_again(overlay, (0, 0))
    return Origin.SAVED_AGAIN if is_direct and _keeps_every_step(overlay) else Origin.DOUBTFUL


def accounts_for(source: Pixels, jpeg: Pixels) -> bool:
    """Whether saving `source` could have given `jpeg`. An even brightening or blur goes unseen."""
    return _explained(jpeg, source)[0] >= 0.8


def _keeps_every_step(overlay: Overlay) -> bool:
    """A file may have one step from a source that is lost. A copy has all of its source's."""
    return all(
        _agreement(miss) + 3 * _standard_error(miss) >= _agreement_if_saved_again(overlay, at) / 4
        for at, miss in _misses(overlay)
    )


def _may_hide_its_source(overlay: Overlay) -> bool:
    """Fine steps leave too faint a trace. Then the upper must at least account for the lower."""
    own, steps = overlay.upper_steps, overlay.lower.steps
    if steps is None or steps[0, 0] > 3 or (own is not None and own.sum() >= steps.sum()):
        return False
    return not accounts_for(overlay.upper, overlay.lower)


def _origin_if_larger(overlay: Overlay) -> Origin | None:
    # Enlarging the smaller may give the larger's frequencies, before they were rounded. If it was
    # the smaller that was made, it would keep to those steps, or else miss them.
    explained, agreement = _explained(overlay.upper, overlay.lower)
    if _agreement_with_lower(overlay) > max(agreement, 0):
        return Origin.ENLARGED
    if explained >= 0.9 and agreement <= 0.05:
        return Origin.ENLARGED
    if overlay.has_frame and not shows_more(overlay.upper, overlay.lower):
        return Origin.DOUBTFUL
    steps = overlay.lower.steps
    leaves_no_trace = steps is None or steps[0, 0] <= 2
    may_be_enlarged = leaves_no_trace or (explained >= 0.75 and agreement <= 0.2)
    return Origin.DOUBTFUL if may_be_enlarged and _is_blurred(overlay) else None


def shows_more(larger: Pixels, smaller: Pixels) -> bool:
    """Whether one picture plainly has detail that the other is too small for."""
    overlay = Overlay(larger, smaller)
    if not overlay.fits or overlay.scale <= 1.2:
        return False
    zoom = min(overlay.scale, 2)
    return _strength(overlay.upper_part(zoom), 1.1 / zoom, 1.5 / zoom) >= _LEAST_DETAIL


def _agreement_with_lower(overlay: Overlay) -> float:
    """How closely the upper picture keeps to the lower's steps, or 0 if chance explains it."""
    parts = [
        miss
        for at, miss in _misses(overlay)
        # A fit that fails gives one value for every block, which may happen to be a whole step.
        if np.median(np.abs(miss)) < 1 and not _agrees_anyway(overlay, at)
    ]
    if parts:
        parts.append(np.concatenate(parts))
    lowest = _LEAST_AGREEMENT if overlay.scale <= SAME_SIZE else _LEAST_AGREEMENT_IF_RESIZED
    least = [max(lowest, _LEAST_STANDARD_ERRORS * _standard_error(own)) for own in parts]
    found = zip(map(_agreement, parts), least, strict=True)
    return max((agreement for agreement, needed in found if agreement >= needed), default=0)


def _agreement_if_saved_again(overlay: Overlay, at: tuple[int, int]) -> float:
    """What is left of a perfect agreement after rounding the pixels, and then the frequencies."""
    own, steps = overlay.upper_steps, overlay.lower.steps
    step = 1 if steps is None else max(steps[at], 1)
    return float(np.sinc(0 if own is None else own[at] / step) * np.exp(-(np.pi**2) / 6 / step**2))


def _agrees_anyway(overlay: Overlay, at: tuple[int, int]) -> bool:
    """Whether the upper picture's own steps lie on the lower's, or too near to tell them apart."""
    own, steps, scale = overlay.upper_steps, overlay.lower.steps, round(overlay.scale)
    if own is None or steps is None or abs(overlay.scale - scale) > 0.01:
        return False
    if at == (0, 0):
        return bool(own[at] % (steps[at] * scale**2) == 0)
    return scale == 1 and bool(own[at] > steps[at] / 2)


def _explained(jpeg: Pixels, source: Pixels) -> tuple[float, float]:
    """The share of a JPEG's frequencies that resizing `source` gives, and their agreement."""
    overlay = Overlay(source, jpeg)
    if not overlay.fits or not (parts := [miss for _, miss in _misses(overlay)]):
        return 0, 0
    misses = np.concatenate(parts)
    return float(np.mean(np.abs(misses) <= 0.55)), _agreement(misses)


def _misses(overlay: Overlay) -> Iterator[tuple[tuple[int, int], np.ndarray]]:
    """For each low frequency, by how many steps the upper's blocks differ from the lower's."""
    if (steps := overlay.lower.steps) is None:
        return
    part = overlay.upper_part().astype(np.float64)
    edges = _edges(part)
    upper = np.stack([_frequencies(own) for own in (part, edges, _edges(edges))], axis=-1)
    lower = _frequencies(overlay.lower_part() - 128.0)
    for at in _LOW_FREQUENCIES:
        levels = np.rint(lower[at] / max(steps[at], 1))
        # A blank area would agree with any steps, so no one level may count for much.
        order = np.argsort(levels, kind="stable")
        places = np.arange(len(order)) - np.searchsorted(levels[order], levels[order])
        chosen = order[(places < _MOST_BLOCKS_PER_LEVEL) & (np.abs(levels[order]) > 1)]
        if len(np.unique(levels[chosen])) >= _FEWEST_LEVELS and len(chosen) >= _FEWEST_BLOCKS:
            # The fit undoes a change of brightness, and the blur of resizing.
            terms = np.column_stack([upper[at][chosen], np.ones(len(chosen))])
            weights = np.linalg.lstsq(terms, levels[chosen])[0]
            yield at, terms @ weights - levels[chosen]


def _edges(grey: np.ndarray) -> np.ndarray:
    """How far each pixel is from its four neighbours. Adding this sharpens a picture."""
    padded = np.pad(grey, 1, mode="edge")
    return 4 * grey - padded[2:, 1:-1] - padded[:-2, 1:-1] - padded[1:-1, 2:] - padded[1:-1, :-2]


def _agreement(misses: np.ndarray) -> float:
    """1 if all are whole numbers of steps, and near 0 if they fall anywhere."""
    return float(np.cos(2 * np.pi * misses).mean())


def _standard_error(misses: np.ndarray) -> float:
    """Of their agreement, if they fall anywhere."""
    return float((2 * len(misses)) ** -0.5)


def _frequencies(grey: np.ndarray) -> np.ndarray:
    """JPEG's cosine transform. Entry [u, v] has that frequency of every block."""
    blocks = grey.reshape(-1, BLOCK, grey.shape[1] // BLOCK, BLOCK).swapaxes(1, 2)
    waves = np.cos(np.outer(range(3), np.arange(BLOCK) + 0.5) * (np.pi / BLOCK)) / 2
    waves[0] /= 2**0.5
    return (waves @ blocks.reshape(-1, BLOCK, BLOCK) @ waves.T).transpose(1, 2, 0)


def _is_blurred(overlay: Overlay) -> bool:
    """Whether the larger picture has less of the smaller's finest detail than the smaller has."""
    zoom = min(overlay.scale, 2)
    larger = _strength(overlay.upper_part(zoom), 0.6 / zoom, 0.85 / zoom) / zoom**0.5
    smaller = _strength(overlay.lower_part(), 0.6, 0.85)
    return smaller > _ROUNDING and larger < 0.93 * smaller


def _strength(grey: np.ndarray, low: float, high: float) -> float:
    """The usual amplitude between two frequencies, which are shares of the highest possible."""
    side = min(grey.shape)
    lines = np.concatenate([grey[:side:2, :side], grey.T[:side:2, :side]]).astype(np.float64)
    lines -= lines.mean(axis=1, keepdims=True)
    power = (np.abs(np.fft.rfft(lines * np.hanning(side))) ** 2).mean(axis=0) * 2 / side
    return float(np.median(power[int(low * len(power)) : int(high * len(power)) + 1]) ** 0.5)
