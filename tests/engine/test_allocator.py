import os
import platform
import subprocess
import sys

import pytest

COUNT_FAULTS = """
import resource
from dscen.engine.tasks import keep_freed_memory
keep_freed_memory()
before = resource.getrusage(resource.RUSAGE_SELF).ru_minflt
for _ in range(200):
    chunk = b"x" * 2**20
    del chunk
print(resource.getrusage(resource.RUSAGE_SELF).ru_minflt - before)
"""


def _page_faults(threshold):
    environment = os.environ | {"MALLOC_TRIM_THRESHOLD_": threshold}
    return int(subprocess.check_output([sys.executable, "-c", COUNT_FAULTS], env=environment))


@pytest.mark.slow
@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="the setting is glibc's")
def test_freed_memory_is_reused_under_dasks_default_but_not_against_the_users_choice():
    assert 20 * _page_faults("65536") < _page_faults("0")
