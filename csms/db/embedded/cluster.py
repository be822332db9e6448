"""The private PostgreSQL cluster: a child process, on a Unix socket in a folder that only its account can enter."""

import contextlib
import threading
from collections.abc import Iterator
from pathlib import Path
from urllib.parse import quote

from csms.common import logs
from csms.common.errors import Failure
from csms.db.embedded.orphans import pid_lines, running_pid, stop_orphan
from csms.db.embedded.postgres import USER, Cluster, stop
from csms.db.embedded.replacing import finish_replacing


@contextlib.contextmanager
def private_cluster(folder: Path, programs: Path | None = None) -> Iterator[str]:
    """Run the cluster in `folder`, creating it if need be, and give its URL. The caller keeps other servers out."""
    finish_replacing(folder)
    cluster = Cluster(folder, programs)
    cluster.create_if_missing()
    stop_orphan(folder)
    with cluster.socket_folder() as sockets:
        monitor = _ClusterMonitor(cluster, sockets)
        try:
            yield _url(sockets)
        finally:
            monitor.stop()


def running_url(folder: Path) -> str | None:
    """Return the URL of the cluster if it runs, for a second program beside the server."""
    match pid_lines(folder):
        case [_pid, _data, _started, _port, sockets, *_] if running_pid(folder):
            return _url(Path(sockets))
    return None


def _url(sockets: Path) -> str:
    return f"postgresql://{USER}@/postgres?port=5432&host={quote(str(sockets))}"


class _ClusterMonitor:
    """Starts the cluster, and starts it again whenever it dies."""

    def __init__(self, cluster: Cluster, sockets: Path) -> None:
        self._cluster, self._sockets, self._stopping = cluster, sockets, threading.Event()
        self._process = cluster.start(sockets, self._stopping)
        self._thread = threading.Thread(target=self._watch, daemon=True)
        self._thread.start()

    def stop(self) -> None:
        self._stopping.set()
        self._thread.join()
        stop(self._process)

    def _watch(self) -> None:
        while not self._stopping.wait(1):
            try:
                self._cluster.trim_log()
                if (code := self._process.poll()) is not None:
                    logs.warning("the database has stopped, and is started again", exit_code=code)
                    self._process = self._cluster.start(self._sockets, self._stopping)
                    logs.info("the database runs again")
            except (Failure, OSError) as failure:
                logs.warning("the database is still down", cause=failure)
