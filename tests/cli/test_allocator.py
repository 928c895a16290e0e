import os
import platform
import subprocess
import sys

import pytest

# Prints how much memory the process still holds, in MB, after a thread has filled and freed 200.
PROGRAM = """
import threading, psutil
from bpdiff import resources
from bpdiff.cli.allocator import keep_freed_memory
resources.core_count = lambda: 2
keep_freed_memory()
before = psutil.Process().memory_info().rss
thread = threading.Thread(target=lambda: len(b"x" * int(2e8)))
thread.start()
thread.join()
print((psutil.Process().memory_info().rss - before) / 1e6)
"""


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="other allocators are left alone")
@pytest.mark.parametrize(
    ("environment", "kept"), [({}, 200), ({"MALLOC_ARENA_MAX": "4"}, 0), ({"CUDA_VISIBLE_DEVICES": "0"}, 0)]
)
def test_freed_memory_is_kept_unless_the_user_or_a_gpu_says_otherwise(environment, kept):
    plain = {name: value for name, value in os.environ.items() if not name.startswith(("MALLOC_", "GLIBC_"))}
    environment = plain | {"CUDA_VISIBLE_DEVICES": ""} | environment
    printed = subprocess.check_output([sys.executable, "-c", PROGRAM], env=environment)
    assert float(printed) == pytest.approx(kept, abs=20)
