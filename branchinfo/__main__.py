"""`python -m branchinfo`."""

import sys

from branchinfo.cli import main

if __name__ == "__main__":
    sys.exit(main())
