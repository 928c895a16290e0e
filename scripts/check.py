"""The same as `bpdiff check`."""

import sys

from bpdiff.cli import main

sys.exit(main(["check", *sys.argv[1:]]))
