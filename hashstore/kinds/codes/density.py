"""Warns of Tanimoto codes that are so full of ones that their distances mean little."""

from __future__ import annotations

from hashstore.kinds.codes.metrics import Metric, Tanimoto
from hashstore.warning import warn

# Unrelated codes with a share p of ones have a similarity of about p / (2 - p), which here is 0.54.
_LARGEST_SHARE = 0.7
# Shorter codes pass that share by chance.
_FEWEST_BITS = 128


class DensityWatch:
    """Warns once."""

    def __init__(self, name: str, metric: Metric) -> None:
        self._name, self._bits = name, metric.bits
        self.is_watching = isinstance(metric, Tanimoto) and metric.bits >= _FEWEST_BITS

    def note(self, ones: int) -> None:
        """`ones` counts those of the fullest code that is being added."""
        share = ones / self._bits
        if share > _LARGEST_SHARE:
            warn(
                f"a code for index {self._name!r} has {ones:,} of its {self._bits:,} bits set. "
                f"Unrelated codes that are as full have a Tanimoto similarity of about "
                f"{share / (2 - share):.2f}, so they will look like duplicates. Use more bits; or, "
                "for texts and sets, use store.sets(), which compares their members exactly"
            )
            self.is_watching = False
