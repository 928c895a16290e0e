import os
from pathlib import Path

import jax
import pytest

from tests.support import ROOT, TINY, run

# Most tests compile for longer than they run. At this level XLA takes a third less, and its programs are as fast.
os.environ["XLA_FLAGS"] = f"--xla_backend_optimization_level=1 {os.environ.get('XLA_FLAGS', '')}"


@pytest.fixture(scope="session", autouse=True)
def compilation_cache(pytestconfig):
    """Tests share compiled programs with each other and with later runs, and leave the user's own cache alone."""
    folder = str(pytestconfig.cache.mkdir("jax"))
    os.environ["JAX_COMPILATION_CACHE_DIR"] = folder
    jax.config.update("jax_compilation_cache_dir", folder)
    os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0.1"
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)


@pytest.fixture(scope="session")
def reference():
    folder = Path(os.environ.get("BPDIFF_REFERENCE_DIR", ROOT.parent / "shared")) / "reference"
    if not folder.is_dir():
        outcome = pytest.fail if os.environ.get("BPDIFF_REQUIRE_REFERENCE") else pytest.skip
        outcome(f"The authors' reference files are not at {folder}. Set BPDIFF_REFERENCE_DIR to run this test.")
    return folder.resolve()


@pytest.fixture(scope="session")
def trained(tmp_path_factory):
    """The work directory of a tiny, unbroken run on one device. Tests must not change it."""
    folder = tmp_path_factory.mktemp("trained") / "runs" / "tiny"
    run("train", *TINY, "--workdir", folder)
    return folder


@pytest.fixture
def refused(capsys):
    """Runs a command that must fail as a user's mistake, and checks that its one message holds the given words."""
    from bpdiff.cli import main

    def check(*words, saying):
        capsys.readouterr()
        assert main([str(word) for word in words]) == 2
        message = capsys.readouterr().err
        assert message.count("error: ") == 1 and "Traceback" not in message
        for phrase in saying:
            assert phrase in message

    return check
