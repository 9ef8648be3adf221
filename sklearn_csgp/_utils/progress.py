"""Progress bars, for `verbose`."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from tqdm import tqdm


@contextmanager
def progress_bar(verbose: int, stage: str, total: int) -> Iterator[Callable[[int], object]]:
    """Yield a function that advances the bar. A stage may end before its `total`."""
    if not verbose:
        yield lambda steps: None
        return
    with tqdm(desc=f"{stage:<10}", total=total) as bar:
        yield lambda steps: bar.update(min(steps, total - bar.n))
        bar.total = bar.n
