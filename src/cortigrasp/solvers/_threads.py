"""Independent pieces of work on a thread each. On small matrices that beats sharing out each operation."""

from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any, Generic, TypeVar

import torch

from cortigrasp._typing import Returned

Item = TypeVar("Item")
_MOST_WORKERS = 8  # each holds a batch's memory, and all share one interpreter


def side_by_side(
    work: Callable[[Item], Returned], items: Iterable[Item], device: torch.device
) -> Generator[Returned, None, None]:
    """Yield the results in order. The workers share out the threads that torch has."""
    items, n_threads = list(items), torch.get_num_threads()
    n_workers = min(n_threads, len(items), _MOST_WORKERS)
    if n_workers < 2 or device.type != "cpu":
        yield from map(work, items)
        return
    pool = ThreadPoolExecutor(n_workers, "solver", _use_threads, (n_threads // n_workers,))
    try:
        yield from pool.map(work, items)
    finally:
        pool.shutdown(cancel_futures=True)
        torch.set_num_threads(n_threads)  # the workers' setting would pass to every later thread


@contextmanager
def one_thread() -> Iterator[None]:
    """Give torch one thread inside the block, so that `side_by_side` also stays on the calling one."""
    n_threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(n_threads)


class once(Generic[Returned]):
    """`functools.cached_property` without its lock, which before Python 3.12 all instances share."""

    def __init__(self, compute: Callable[[Any], Returned]) -> None:
        self._compute, self.__doc__ = compute, compute.__doc__

    def __get__(self, instance: Any, owner: type) -> Returned:
        return vars(instance).setdefault(self._compute.__name__, self._compute(instance))


def _use_threads(count: int) -> None:
    torch.get_num_threads()  # a thread's first use of torch resets its count
    torch.set_num_threads(count)
