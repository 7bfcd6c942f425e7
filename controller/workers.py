"""Independent tasks on local processes or a Dask cluster."""

from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import FIRST_COMPLETED, CancelledError, Executor, Future, wait
from contextlib import ExitStack, contextmanager
from itertools import islice
from typing import Any, TypeVar

from metroloop.compiler.errors import InputError, MetroloopError
from metroloop.compiler.jit import one_thread

_Key = TypeVar("_Key")
#: Tasks that are out at once for each local worker. Few, since each has its own copy of its data.
_OUT_A_WORKER = 2
#: Tasks that are out at once on a cluster, whose size is not known.
_OUT_ON_A_CLUSTER = 256
#: How long a scheduler may take to answer before it counts as absent.
_CONNECT_SECONDS = 15


def check_workers(count: int | None, scheduler: str | None) -> None:
    if count is not None and (count < 1 or scheduler):
        raise InputError("--workers: expected 1 or more, and no --scheduler beside it")


def _work(task: bytes) -> bytes:
    """Tasks travel as bytes, so workers need metroloop but none of the user's files."""
    import cloudpickle

    with one_thread():
        return bytes(cloudpickle.dumps(cloudpickle.loads(task)()))


class Workers:
    """So many local processes, or the Dask cluster at `scheduler`. They start with the first task
    and serve until `close`. `advice` tells the user what to do if they fail."""

    def __init__(self, count: int, scheduler: str | None, advice: str) -> None:
        self._count = count
        self._scheduler = scheduler
        self._advice = advice
        self._stack = ExitStack()
        self._client: Any = None
        self._executor: Executor | None = None

    def finished(self, tasks: Mapping[_Key, Callable[[], Any]]) -> Iterator[tuple[_Key, Any]]:
        """Each task's key and result, as it finishes."""
        import cloudpickle

        self._executor = executor = self._executor or self._started()
        most = _OUT_ON_A_CLUSTER if self._scheduler else _OUT_A_WORKER * self._count
        waiting = iter(tasks.items())
        out: dict[Future[bytes], _Key] = {}
        with self._failures_in_words():
            while True:
                for key, task in islice(waiting, most - len(out)):
                    out[executor.submit(_work, cloudpickle.dumps(task))] = key
                if not out:
                    return
                for future in wait(out, return_when=FIRST_COMPLETED).done:
                    yield out.pop(future), cloudpickle.loads(future.result())

    def close(self) -> None:
        self._stack.close()

    def _started(self) -> Executor:
        executor: Executor
        if self._scheduler is None:
            import loky

            threads = {"OPENBLAS_NUM_THREADS": "1", "RAYON_NUM_THREADS": "1"}
            pool = executor = loky.ProcessPoolExecutor(self._count, env=threads)
            self._stack.callback(pool.shutdown, kill_workers=True)
            return executor
        try:
            from distributed import Client
        except ImportError:
            raise InputError("--scheduler needs metroloop's `dask` extra") from None
        try:
            client = Client(self._scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError) as error:
            raise MetroloopError(f"no Dask scheduler at {self._scheduler}: {error}") from None
        self._client = self._stack.enter_context(client)
        executor = client.get_executor(pure=False)
        return executor

    @contextmanager
    def _failures_in_words(self) -> Iterator[None]:
        import loky

        try:
            yield
        except loky.BrokenProcessPool as error:
            raise MetroloopError(f"a worker died ({error}); {self._advice}") from None
        except Exception as error:
            if self._client is None:
                raise
            from distributed import KilledWorker

            if isinstance(error, KilledWorker):
                raise MetroloopError(f"workers kept dying on one piece; {self._advice}") from None
            # On losing the scheduler, Dask cancels what is out and refuses what comes later.
            if self._client.status == "running" and not isinstance(error, CancelledError):
                raise
            raise MetroloopError(
                f"lost the Dask scheduler at {self._scheduler}; {self._advice}"
            ) from None
