"""The same as `bpdiff train`."""

import sys

from bpdiff.cli import main

sys.exit(main(["train", *sys.argv[1:]]))
