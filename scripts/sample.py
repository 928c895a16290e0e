"""The same as `bpdiff sample`."""

from bpdiff.cli import run_as_process

run_as_process("sample")
