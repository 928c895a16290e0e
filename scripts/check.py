"""The same as `bpdiff check`."""

from bpdiff.cli import run_as_process

run_as_process("check")
