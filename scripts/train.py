"""The same as `bpdiff train`."""

from bpdiff.cli import run_as_process

run_as_process("train")
