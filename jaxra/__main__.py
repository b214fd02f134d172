"""`python -m jaxra`."""

import sys

from jaxra.cli import main

if __name__ == "__main__":
    sys.exit(main())
