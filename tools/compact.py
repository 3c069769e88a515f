"""Run `hashstore compact` from a checkout: python tools/compact.py STORE [INDEX]."""

import sys
from pathlib import Path

if __name__ == "__main__":
    sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
    from hashstore.cli import main

    sys.exit(main(["compact", *sys.argv[1:]]))
