"""The same as `bpdiff experiment`."""

import sys

from bpdiff.cli import main

sys.exit(main(["experiment", *sys.argv[1:]]))
