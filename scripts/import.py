"""The same as `bpdiff import`."""

from bpdiff.cli import run_as_process

run_as_process("import")
