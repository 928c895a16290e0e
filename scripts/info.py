"""The same as `bpdiff info`."""

import sys

from bpdiff.cli import main

sys.exit(main(["info", *sys.argv[1:]]))
