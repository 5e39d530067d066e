"""The command line in a process that is forked from one with everything loaded. A fresh start takes seconds."""

import multiprocessing
import multiprocessing.forkserver
import os
import subprocess
import sys
import time
from unittest import mock

_CONTEXT = multiprocessing.get_context("forkserver")
_CONTEXT.set_forkserver_preload(["preloaded"])


def _run(words, environment, out, log):
    from myostream.clients.cli import main

    os.environ.clear()
    os.environ.update(environment)
    time.tzset()
    for number, path in ((1, out), (2, log)):
        os.dup2(os.open(path, os.O_WRONLY | os.O_APPEND), number)
    sys.exit(main(words))


class Forked:
    """As much of `subprocess.Popen` as the tests use. Its output goes to two files that exist."""

    def __init__(self, words, out, log):
        with mock.patch.dict(os.environ, PYTHONPATH=os.path.dirname(__file__)):
            multiprocessing.forkserver.ensure_running()
        self._process = _CONTEXT.Process(target=_run, args=(list(map(str, words)), dict(os.environ), out, log))
        self._process.start()
        self.pid, self.terminate, self.kill = self._process.pid, self._process.terminate, self._process.kill

    def poll(self):
        return self._process.exitcode

    def send_signal(self, number):
        os.kill(self.pid, number)

    def wait(self, timeout=None):
        self._process.join(timeout)
        if self.poll() is None:
            self.kill()
            raise subprocess.TimeoutExpired("myostream", timeout)
        return self.poll()

    communicate = wait
