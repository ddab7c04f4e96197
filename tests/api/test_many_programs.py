"""Linux limits a process's memory mappings, of which each compiled kernel takes a few."""

import sys

import pytest
from support import count_compilations

import jaxsos
from jaxsos._util import jit_cache

WAYS = {
    "minimize": lambda box, **options: jaxsos.minimize(sum, box, **options),
    "init": lambda box, **options: jaxsos.init(sum, box, **options),
    "ask and tell": jaxsos.AskTell,
}


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="only Linux has the limit")
@pytest.mark.parametrize("way", WAYS)
def test_old_programs_make_room_for_a_new_one_but_not_again_and_again(way, monkeypatch):
    def compiles(pop_size):
        with count_compilations() as compiled:
            WAYS[way]([(0, 1)], key=0, method=jaxsos.de(pop_size=pop_size), max_evals=50)
        return bool(compiled)

    assert (compiles(41), compiles(41)) == (True, False)
    # From here on just over half are in use, whatever is dropped.
    monkeypatch.setattr(jit_cache, "_mappings", lambda: (501, 1000))
    monkeypatch.setattr(jit_cache, "_mappings_of_others", 0)
    assert (compiles(42), compiles(41), compiles(41)) == (True, True, False)
    monkeypatch.undo()
    used, most = jit_cache._mappings()
    assert 0 < used < most
