"""`python -m hashstore`."""

import sys

from hashstore.cli import main

if __name__ == "__main__":
    sys.exit(main())
