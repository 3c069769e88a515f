"""The library's log, `logging.getLogger("hashstore")`."""

from __future__ import annotations

import logging

log = logging.getLogger("hashstore")
