"""The errors that users are meant to see: the command line prints each as one line."""


class RpstreamError(Exception):
    """A failure whose message says all that a user needs."""


class InputError(RpstreamError):
    """A file or setting cannot be used. The message names the file, the field and the cause."""


class BusyError(InputError):
    """Another process holds a directory or a socket. It may be about to let go."""
