"""The progress bar."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from tqdm import tqdm

FORMAT = "{desc} {percentage:3.0f}%|{bar}| {elapsed}, {remaining} left"


@contextmanager
def progress_bar(label: str, show: bool | None) -> Iterator[Callable[[float], None]]:
    """Yields a function that takes the share done. With `show` None, the bar appears on a terminal only."""
    hidden = None if show is None else not show
    with tqdm(total=1, desc=label, bar_format=FORMAT, disable=hidden, leave=False, miniters=0, smoothing=0) as bar:

        def report(share: float) -> None:
            if share < bar.n - 0.25:  # a new stage has begun
                bar.reset()
            bar.update(max(min(share, 1) - bar.n, 0))

        yield report
