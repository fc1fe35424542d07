"""`python -m dscen`, which is the same as `dscen`."""

import sys

from dscen.cli import main

if __name__ == "__main__":
    sys.exit(main())
