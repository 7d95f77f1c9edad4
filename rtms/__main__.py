"""``python -m rtms`` is the ``rtms`` command."""

import sys

from rtms.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
