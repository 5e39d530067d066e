"""What `forked` has ready."""

import importlib

from myostream.daemon.warmup import load_kernels

for name in ("forked", *(f"myostream.clients.cli.{command}" for command in ("run", "analyze", "export", "report"))):
    importlib.import_module(name)
importlib.import_module("scipy.signal")
load_kernels()
