"""The same as `bpdiff simulate`."""

from bpdiff.cli import run_as_process

run_as_process("simulate")
