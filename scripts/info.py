"""The same as `bpdiff info`."""

from bpdiff.cli import run_as_process

run_as_process("info")
