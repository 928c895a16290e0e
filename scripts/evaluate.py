"""The same as `bpdiff evaluate`."""

import sys

from bpdiff.cli import main

sys.exit(main(["evaluate", *sys.argv[1:]]))
