"""The base of all errors that are the user's to mend."""

__all__ = ["InputError"]


class InputError(ValueError):
    """A mistake in a user's file or options. The message names the cause and the remedy."""
