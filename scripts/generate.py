"""The same as `bpdiff generate`."""

from bpdiff.cli import run_as_process

run_as_process("generate")
