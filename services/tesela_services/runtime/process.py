"""A service as a process: its limits, its signals, its watchdog and its exit status."""

import asyncio
import contextlib
import logging
import os
import resource
import signal
import sys
from collections.abc import Callable, Coroutine
from functools import partial
from pathlib import Path
from typing import Any, NoReturn

from ..contract.config import CONFIG, DRAIN_VARIABLE, ServiceConfig
from ..contract.errors import Problem
from ..contract.files import anchor
from . import logs, memory
from .asyncio_internals import share_tls_buffers
from .database import checkpoint_all
from .lookups import detach_lookups
from .node import Node
from .records.opening import prepare_records
from .replicas import DRAIN, Replica, ReplicaSupervisor
from .watchdog import Watchdog

log = logging.getLogger(__name__)

Main = Callable[[Node], Coroutine[Any, Any, None]]
# How long after SIGTERM a cluster's proxies may still send new connections here.
LINGER_SECONDS = 5.0
_MAX_FILES = 1 << 16
_MAX_FILES_ON_MACOS = 10240  # It may refuse more, though its hard limit is infinite.


def run(main: Main) -> NoReturn:
    """Run a service whose home is the working directory, until SIGTERM."""
    logs.start_logging()
    os.umask(0o077)
    # A core file would put the site's key and images on the disk in the clear.
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    allow_many_files()
    memory.reuse_large_buffers()
    share_tls_buffers()
    sys.exit(_status_of(partial(_begin, main, anchor(Path.cwd()))))


def allow_many_files() -> None:
    """The usual 1,024, or a Mac's 256, are fewer than a service's caps allow."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    for wanted in (_MAX_FILES, _MAX_FILES_ON_MACOS):
        most = wanted if hard == resource.RLIM_INFINITY else min(hard, wanted)
        with contextlib.suppress(ValueError, OSError):
            resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, most), hard))
            return


def _status_of(work: Callable[[], int]) -> int:
    try:
        return work()
    except asyncio.CancelledError:
        log.info("stopped")
        return 0
    except Exception as error:
        log.error("%s", logs.describe(error), exc_info=not isinstance(error, Problem))
        return 1


def _begin(main: Main, home: Path) -> int:
    config = ServiceConfig.load(home / CONFIG)
    if config is None:
        raise Problem(f"cannot find {home / CONFIG}", "start services with `tesela up`")
    logs.context.update(config.identity.model_dump())
    prepare_records(home, config)

    def serve(replica: Replica) -> int:
        if replica.metric_slots:
            logs.context["replica"] = replica.number
        status = _status_of(lambda: asyncio.run(_serve(main, home, config, replica)))
        checkpoint_all()
        return status

    if config.replicas.max > 1:
        return ReplicaSupervisor(home, config, serve).run()
    return serve(Replica())


async def _serve(main: Main, home: Path, config: ServiceConfig, replica: Replica) -> int:
    loop, node = asyncio.get_running_loop(), Node(home, config, replica)
    detach_lookups(loop)
    fed = asyncio.create_task(Watchdog(config.hang_seconds).keep_fed())
    trimming = asyncio.create_task(memory.give_back_when_idle())
    task = asyncio.create_task(main(node))
    for number in (signal.SIGTERM, signal.SIGINT):
        loop.add_signal_handler(number, task.cancel)
    if seconds := os.environ.get(DRAIN_VARIABLE):
        loop.add_signal_handler(signal.SIGTERM, _make_way, node, task, float(seconds))
    if (lifeline := replica.lifeline) is not None:
        loop.add_signal_handler(DRAIN, node.draining.set)
        # Without its supervisor it would hold the ports against the next one.
        loop.add_reader(lifeline, os._exit, 1)
        signal.pthread_sigmask(signal.SIG_SETMASK, ())
    try:
        await task
    finally:
        fed.cancel()
        trimming.cancel()
    return 0


def _make_way(node: Node, task: asyncio.Task[None], seconds: float) -> None:
    """Other replicas take over: send its clients there, finish what it has, and end.

    One that has no clients yet, or is told a second time, stops at once.
    """
    if not node.is_serving or node.recycler.is_closing:
        task.cancel()
        return
    log.info("making way for other replicas")
    node.recycler.is_closing, loop = True, asyncio.get_running_loop()
    loop.call_later(min(LINGER_SECONDS, seconds / 2), node.draining.set)
    loop.call_later(seconds, task.cancel)
