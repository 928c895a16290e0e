"""The same as `bpdiff generate`."""

import sys

from bpdiff.cli import main

sys.exit(main(["generate", *sys.argv[1:]]))
