"""The same as `bpdiff compare`."""

import sys

from bpdiff.cli import main

sys.exit(main(["compare", *sys.argv[1:]]))
