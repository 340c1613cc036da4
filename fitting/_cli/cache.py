"""JAX's persistent compilation cache, which spares a second run most of the first one's wait."""

import os
import warnings

import platformdirs


def enable_compilation_cache() -> None:
    """Set JAX's variables before JAX reads them. Any that the user has set stand."""
    if os.environ.get("JAX_ENABLE_COMPILATION_CACHE", "").lower() in ("0", "false", "no", "off"):
        return
    # A full disk or a damaged entry only means compiling again.
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        try:
            folder = platformdirs.user_cache_path("fracjax", appauthor=False) / "jax"
            # Its entries are machine code, so nobody else may write there.
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        except (OSError, RuntimeError):
            return
        os.environ["JAX_COMPILATION_CACHE_DIR"] = str(folder)
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
