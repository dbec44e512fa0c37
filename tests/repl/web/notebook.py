"""Runs a cell in a fresh Deno kernel, and prints its result. Arguments: deno, code."""

import json
import sys

from jupyter_client import KernelManager
from jupyter_client.kernelspec import KernelSpec

deno, code = sys.argv[1:]


class DenoManager(KernelManager):
    kernel_spec = KernelSpec(argv=[deno, "jupyter", "--kernel", "--conn", "{connection_file}"])


def show(message):
    if message["msg_type"] in ("execute_result", "error"):
        print(json.dumps(message["content"]))


manager = DenoManager()
manager.start_kernel()
try:
    client = manager.client()
    client.start_channels()
    client.wait_for_ready(timeout=100)
    client.execute_interactive(code, output_hook=show, timeout=100)
finally:
    manager.shutdown_kernel(now=True)
