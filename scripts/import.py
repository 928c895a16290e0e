"""The same as `bpdiff import`."""

import sys

from bpdiff.cli import main

sys.exit(main(["import", *sys.argv[1:]]))
