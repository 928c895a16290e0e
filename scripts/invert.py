"""The same as `bpdiff invert`."""

from bpdiff.cli import run_as_process

run_as_process("invert")
