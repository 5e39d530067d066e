import os
import subprocess
import sys
from pathlib import Path

from myostream import messages, open_capture
from myostream.daemon.storage.system import lock_folder
from support import Running, next_message, until

LIST_UNLOADED = """
import sys
from numba.core.dispatcher import Dispatcher
from myostream.daemon.warmup import load_kernels
load_kernels()
modules = [module for name, module in sys.modules.items() if name.startswith("myostream.dsp")]
kernels = {k for module in modules for k in vars(module).values() if isinstance(k, Dispatcher)}
called = [k for k in kernels if not k.targetoptions.get("no_cpython_wrapper")]
print(len(called) > 20, [k.__name__ for k in called if len(k.signatures) != 1])
"""


def python(code, **options):
    return subprocess.run([sys.executable, "-c", code], check=True, capture_output=True, text=True, **options).stdout


def test_the_signal_is_shown_and_stored_while_the_kernels_are_not_yet_compiled(tmp_path):
    env = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    cache = python("from myostream.daemon.warmup import _stamp; print(_stamp().parent)", env=env).strip()
    lock = lock_folder(Path(cache))  # as another process does while it compiles
    with Running("sim:needle", tmp_path / "out", env=env) as daemon, daemon.subscribe() as subscriber:
        next_message(subscriber, lambda message: isinstance(message, messages.Raw))
        until(lambda: daemon.status().get("recorded_s", 0) > 1)
        assert (daemon.status()["state"], daemon.status()["recording"]) == ("compiling", True)
    os.close(lock)
    assert not list((tmp_path / "cache").rglob("*classify*.nbi"))
    assert open_capture(tmp_path / "out").signal(0, 1).std() > 0


def test_no_kernel_is_left_to_be_compiled_in_the_middle_of_a_recording():
    assert python(LIST_UNLOADED) == "True []\n"


def test_a_change_of_source_leaves_no_stale_kernel_in_a_cache_elsewhere(tmp_path):
    code = """
from pathlib import Path
from myostream.daemon import warmup
from myostream.dsp._kernels.compiling import KERNELS
stale = {Path(kernel.stats.cache_path, "old-1.py311.nbi") for kernel in KERNELS}
for path in stale:
    path.touch()
warmup._forget_stale(warmup._stamp())
print(len(stale) == 1, [path for path in stale if path.exists()])
"""
    assert python(code, env=os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}) == "True []\n"
