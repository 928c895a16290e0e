"""The `bpdiff` command. Each module declares flags, and imports the library only when it runs: `--help` is instant."""

import argparse
import contextlib
import importlib
import io
import os
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

from bpdiff._version import __version__
from bpdiff.cli.interrupts import INTERRUPTED, ending_on_ctrl_c
from bpdiff.errors import BpdiffError

_MODULES = {
    "simulate": "simulate",
    "generate": "generate",
    "train": "train",
    "sample": "sample",
    "evaluate": "evaluate",
    "compare": "compare",
    "invert": "invert",
    "import": "import_weights",
    "info": "info",
    "experiment": "experiment",
    "check": "check",
}
_ON_THE_CPU = ("invert", "import", "info")  # the others name their device themselves
_RESUMABLE = ("generate", "train", "sample", "invert", "experiment")


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise BpdiffError(f"{message}. See `{self.prog} --help`.")


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="bpdiff", description="Wideband inverse scattering by Back-Projection Diffusion.")
    parser.add_argument("--version", action="version", version=f"bpdiff {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for name, module_name in _MODULES.items():
        module = importlib.import_module(f"bpdiff.cli.{module_name}")
        command = commands.add_parser(
            name,
            help=(module.__doc__ or "").partition("\n")[0],
            description=module.__doc__,
            formatter_class=argparse.RawDescriptionHelpFormatter,
            allow_abbrev=False,
        )
        module.add_flags(command)
        command.set_defaults(run=module.run)
    return parser


def run_as_process(*command: str) -> NoReturn:
    """What the shell starts: `main` on the process's arguments, after `command`."""
    argv = [*command, *sys.argv[1:]]
    with ending_on_ctrl_c(_interrupted(argv)):
        sys.exit(main(argv))


def main(argv: Sequence[str] | None = None) -> int:
    """Runs one command and returns its exit status: 0, 2 for a mistake that the user can mend, or 130 on Ctrl-C."""
    from bpdiff.cli.flags import split_overrides

    if isinstance(sys.stdout, io.TextIOWrapper) and sys.stdout.errors in ("strict", "surrogateescape"):
        sys.stdout.reconfigure(errors="backslashreplace")  # not every terminal can show η
    argv = sys.argv[1:] if argv is None else argv
    try:
        with warnings.catch_warnings(), contextlib.ExitStack() as held:
            warnings.showwarning = _show_warning
            words, overrides = split_overrides(argv)
            flags = build_parser().parse_args(words)
            if overrides and getattr(flags, "config", None) is None and flags.command != "train":
                raise BpdiffError(
                    f"--config.{next(iter(overrides))} changes a config, and none is given. Leave it out."
                )
            flags.overrides, flags.held = overrides, held
            _configure_jax()
            if flags.command in _ON_THE_CPU:
                from bpdiff.devices import cpus

                print(f"device: {cpus()}", flush=True)
            flags.run(flags)
    except KeyboardInterrupt:
        print(_interrupted(argv), file=sys.stderr)
        return _give_up(INTERRUPTED)
    except Exception as error:
        message = _explain(error)
        if message is None:
            raise
        print(f"error: {message}", file=sys.stderr)
        return _give_up(2)
    return 0


def _interrupted(argv: Sequence[str]) -> str:
    resumes = bool(argv) and argv[0] in _RESUMABLE
    return "Interrupted." + " Finished work is kept, and the same command continues it." * resumes


def _give_up(status: int) -> int:
    """One process of several ends at once. JAX's orderly exit would wait minutes for the others, and then abort."""
    if "jax" in sys.modules and sys.modules["jax"].distributed.is_initialized():
        sys.stdout.flush()
        os._exit(status)
    return status


def _explain(error: Exception) -> str | None:
    if isinstance(error, BpdiffError):
        return str(error)
    if isinstance(error, MemoryError) or "RESOURCE_EXHAUSTED" in str(error):
        return "This job ran out of memory. Use a smaller grid, batch or number of samples."
    if "Gloo" in str(error) or "NCCL" in str(error):
        return (
            f"The exchange between devices failed: {str(error).strip()}\nIf another process of this run has ended, "
            "start all of them again with the same command."
        )
    if isinstance(error, OSError):
        return f"{error}. Check that the path is right, that you may write there and that its disk has room."
    return None


def _show_warning(message: Any, *_: Any, **__: Any) -> None:
    print(f"warning: {message}", file=sys.stderr)


def _configure_jax() -> None:
    """JAX reads these when it is imported. The user's own cache settings win, and a cache is not essential."""
    platforms = os.environ.get("JAX_PLATFORMS", "")
    if platforms and "cpu" not in platforms.split(","):
        os.environ["JAX_PLATFORMS"] = f"{platforms},cpu"  # the first is the default; calls to the host need the CPU
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.2")
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        with contextlib.suppress(OSError, RuntimeError):  # `Path.home` raises the second where there is no home
            folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "bpdiff" / "jax"
            folder.mkdir(parents=True, exist_ok=True)
            if os.access(folder, os.W_OK):
                os.environ["JAX_COMPILATION_CACHE_DIR"] = str(folder)
