"""Save a search that you step yourself, and bring it back."""

import copy
import os
from pathlib import Path
from typing import Any, TypeVar

from jaxsos._api.ask_tell import AskTell
from jaxsos._checkpoint import host_searches, states
from jaxsos._checkpoint.file import read
from jaxsos._stepping.state import State
from jaxsos._util.checks import is_traced

Search = TypeVar("Search", State, AskTell)


def save(path: str | os.PathLike[str], search: State | AskTell) -> None:
    """Write a `State` or an `AskTell`. An earlier file stays whole until the new one is complete.

    >>> import os, tempfile
    >>> path = os.path.join(tempfile.mkdtemp(), "search.npz")
    >>> jaxsos.save(path, jaxsos.AskTell([(-1, 1)] * 2, key=0, method="de"))
    """
    _check_is_search(search)
    if isinstance(search, State):
        states.save_state(Path(path), search)
    else:
        header = host_searches.describe(search._search.job, search._left_open)
        host_searches.save_search(Path(path), search._search, header, search._must_ask)


def load(path: str | os.PathLike[str], like: Search) -> Search:
    """The search saved at `path`, ready to go on.

    A file holds no code, so `like` supplies the functions: make it with the same call of `init` or `AskTell`
    as the saved search. Its `max_evals` may be larger, whether the saved search was finished or not. Other
    settings are refused, and so are traced functions that give other values at a test point. The key is taken
    from the file.

    >>> import os, tempfile
    >>> path = os.path.join(tempfile.mkdtemp(), "search.npz")
    >>> search = jaxsos.AskTell([(-1, 1)] * 2, key=0, method="de", max_evals=50)
    >>> search.tell(np.sum(search.ask() ** 2, axis=1))
    >>> jaxsos.save(path, search)
    >>> longer = jaxsos.load(path, like=jaxsos.AskTell([(-1, 1)] * 2, key=0, method="de", max_evals=500))
    >>> search.done, longer.done
    (True, False)
    """
    _check_is_search(like)
    file = read(Path(path))
    if isinstance(like, State):
        return states.load_state(file, like)
    loaded = copy.copy(like)
    loaded._search, loaded._must_ask = host_searches.load_search(file, like._search, like._left_open)
    loaded._watch = copy.copy(like._watch)
    loaded._watch.restart(loaded._search.generations)
    return loaded


def _check_is_search(search: Any) -> None:
    if not isinstance(search, State | AskTell):
        raise TypeError(
            f"a {type(search).__name__} is not a running search; pass a State from init, or an AskTell, "
            "or give minimize checkpoint=path"
        )
    if is_traced(search):
        raise TypeError("a state cannot be saved or loaded under jit, scan, vmap or grad; do it outside them")
