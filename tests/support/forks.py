"""The command as a process of its own, forked from one that has done the imports, which take seconds."""

import io
import multiprocessing
import os
import signal
import sys
import threading
from contextlib import contextmanager

_SERVER = multiprocessing.get_context("forkserver")
_SERVER.set_forkserver_preload(
    [
        *(f"streamid.cli.{name}" for name in ("run", "state", "identify", "simulate")),
        "streamid.service.daemon",
        "pandapower.networks",
    ]
)


class _Process(_SERVER.Process):
    """With as much of subprocess.Popen as the tests use."""

    returncode = _SERVER.Process.exitcode

    def poll(self):
        return self.exitcode

    def send_signal(self, number):
        os.kill(self.pid, number)


@contextmanager
def forked(arguments, log, answer=""):
    """Run `streamid ARGUMENTS` for the length of the block, and then send it SIGTERM."""
    log.touch()
    process = _Process(target=_main, args=([*map(str, arguments)], log, dict(os.environ), answer))
    process.start()
    try:
        yield process
    finally:
        process.terminate()
        process.join(30)
        process.kill()
        process.join()


def _main(arguments, log, environment, answer):
    from streamid.cli import main

    def end_with_the_tests():
        multiprocessing.parent_process().join()
        os.kill(os.getpid(), signal.SIGKILL)

    threading.Thread(target=end_with_the_tests, daemon=True).start()
    for stream in (1, 2):
        os.dup2(os.open(log, os.O_WRONLY | os.O_APPEND), stream)
    os.environ.clear()
    os.environ.update(environment)
    sys.argv, sys.stdin = ["streamid", *arguments], io.StringIO(answer + "\n")
    main()
