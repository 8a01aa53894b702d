"""Progress bars for work that takes a while."""

import sys
from typing import Any


def progress_bar(description: str, **options: Any) -> Any:
    """Return a tqdm bar that shows after a second, and only on a terminal or in a notebook."""
    from tqdm import tqdm

    in_notebook = "ipykernel" in sys.modules
    on_terminal = sys.stderr is not None and sys.stderr.isatty()
    # Otherwise `disable` stays unset, so that the variable TQDM_DISABLE can decide.
    if not (in_notebook or on_terminal):
        options["disable"] = True
    return tqdm(desc=description, delay=1, leave=False, **options)
