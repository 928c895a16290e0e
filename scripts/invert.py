"""The same as `bpdiff invert`."""

import sys

from bpdiff.cli import main

sys.exit(main(["invert", *sys.argv[1:]]))
