import sys

from bpdiff.cli import main

sys.exit(main())
