"""Every use of an unstable or undocumented part of JAX or XLA, with its reason and fallback."""
