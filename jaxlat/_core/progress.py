"""Progress bars for work that takes a while."""

import sys
from typing import Any


def progress_bar(description: str, **options: Any) -> Any:
    """A tqdm bar that shows after a second, and only on a terminal or in a notebook."""
    from tqdm import tqdm

    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    hidden = {} if watched else {"disable": True}  # or else TQDM_DISABLE decides
    return tqdm(desc=description, delay=1, leave=False, **hidden, **options)
