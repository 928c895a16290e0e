"""The same as `bpdiff simulate`."""

import sys

from bpdiff.cli import main

sys.exit(main(["simulate", *sys.argv[1:]]))
