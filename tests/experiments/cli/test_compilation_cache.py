import jax
import pytest

from jaxsos.experiments._cli.compilation_cache import use_compilation_cache


@pytest.fixture
def settings(tmp_path, monkeypatch):
    """What the command line would set, with this process's JAX left alone."""
    made = {}
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    jax.config.update("jax_enable_compilation_cache", True)
    with monkeypatch.context() as patch:
        patch.setattr(jax.config, "update", made.__setitem__)
        yield made
    jax.config.update("jax_enable_compilation_cache", False)


def test_an_entry_torn_by_a_kill_is_removed(tmp_path, settings):
    (tmp_path / "jaxsos").mkdir(mode=0o700)
    for name in ("whole-cache", "whole-atime", "torn-cache"):
        (tmp_path / "jaxsos" / name).touch()
    use_compilation_cache()
    assert [path.name for path in tmp_path.glob("jaxsos/*-cache")] == ["whole-cache"]
    assert settings["jax_compilation_cache_dir"] == str(tmp_path / "jaxsos")


def test_a_folder_that_others_can_write_is_not_used(tmp_path, settings):
    (tmp_path / "jaxsos").mkdir()
    (tmp_path / "jaxsos").chmod(0o777)
    use_compilation_cache()
    assert "jax_compilation_cache_dir" not in settings


def test_the_users_own_limits_stand(monkeypatch, settings):
    monkeypatch.setenv("JAX_COMPILATION_CACHE_MAX_SIZE", "1000")
    monkeypatch.setenv("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "5")
    use_compilation_cache()
    assert list(settings) == ["jax_compilation_cache_dir"]
