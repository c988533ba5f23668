"""Keeping compiled code between runs, which saves most of a small design's time."""

import os
import sys
import warnings
from pathlib import Path


def cache_folder() -> Path | None:
    """OEDIPUS_CACHE, or else the user's cache folder. None if it is off or cannot be written."""
    override = os.environ.get("OEDIPUS_CACHE", "")
    if override.lower() in ("off", "0", "false", "no"):
        return None
    try:
        folder = Path(override).expanduser() if override else _user_cache() / "oedipus-jax"
        # Whoever can write there chooses the code that we run.
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    except (OSError, RuntimeError):  # RuntimeError: there is no home folder.
        return None
    return folder if os.access(folder, os.W_OK | os.X_OK) else None


def use_compilation_cache() -> None:
    """Turn on JAX's persistent cache, unless the user has set up their own."""
    if "JAX_COMPILATION_CACHE_DIR" in os.environ or (folder := cache_folder()) is None:
        return
    import jax

    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
    # A damaged entry or a full disk costs only a compilation.
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")


def _user_cache() -> Path:
    if (named := Path(os.environ.get("XDG_CACHE_HOME", ""))).is_absolute():
        return named
    usual = {"darwin": "Library/Caches", "win32": "AppData/Local"}.get(sys.platform, ".cache")
    return Path.home() / usual
