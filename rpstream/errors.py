"""The errors that users are meant to see: the command line prints each as one line."""


class RpstreamError(Exception):
    """A failure whose message says all that a user needs."""


class InputError(RpstreamError):
    """A file or setting cannot be used. The message names the file, the field and the cause."""
