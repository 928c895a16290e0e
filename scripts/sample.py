"""The same as `bpdiff sample`."""

import sys

from bpdiff.cli import main

sys.exit(main(["sample", *sys.argv[1:]]))
