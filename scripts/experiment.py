"""The same as `bpdiff experiment`."""

from bpdiff.cli import run_as_process

run_as_process("experiment")
