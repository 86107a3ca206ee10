"""Keep an adaptive cluster from retiring the workers of a fit.

To Dask they look idle between two calls, and a share cannot be moved to another worker.
"""

import uuid
from typing import Any

from distributed import SchedulerPlugin


class KeepWorkers(SchedulerPlugin):
    """Runs on the scheduler. It keeps the workers at `addresses`, or all if that is None."""

    def __init__(self, client_id: str, addresses: set[str] | None) -> None:
        self.name = f"bssmf-{uuid.uuid4().hex}"
        self._client_id, self._addresses = client_id, addresses

    def valid_workers_downscaling(self, scheduler: Any, workers: list[Any]) -> list[Any]:
        if self._addresses is None:
            return []
        return [worker for worker in workers if worker.address not in self._addresses]

    def remove_client(self, scheduler: Any, client: str) -> None:
        if client == self._client_id:  # It ended in mid-fit, and cannot let the workers go itself.
            scheduler.remove_plugin(self.name)
