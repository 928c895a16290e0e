"""The same as `bpdiff compare`."""

from bpdiff.cli import run_as_process

run_as_process("compare")
