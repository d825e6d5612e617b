"""The error that users are meant to read."""


class CenderError(Exception):
    """Bad input or settings. The message is one line that names the cause and the fix."""


class VolumeError(CenderError):
    """A fault of one volume, which need not stop the work on the others."""


def one_line(error: BaseException) -> str:
    """Another library's error, fit to quote inside one of ours."""
    return " ".join(str(error).split()) or type(error).__name__
