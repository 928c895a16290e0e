"""The same as `bpdiff evaluate`."""

from bpdiff.cli import run_as_process

run_as_process("evaluate")
