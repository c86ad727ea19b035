"""Errors whose messages are written for users."""

# Never "put back a copy": an older file beside newer ones undoes what was done since, unseen.
RESTORE = "restore it with `tesela restore`, as docs/how-to/backup.md describes"


def install_extra(name: str) -> str:
    return f"run `pip install -c constraints.txt '.[{name}]'` in Tesela's folder"


class Problem(Exception):
    """What failed and why, and what to do next. Its text holds no secret and no patient name."""

    def __init__(self, message: str, remedy: str = "") -> None:
        super().__init__(message)
        self.message = message
        self.remedy = remedy


class BadInput(Problem):
    """The user has to change what they typed."""


class Unreachable(Problem):
    """A service gave no answer, or broke off in the middle of one."""


class Refused(Problem):
    """A service's answer other than success, with its HTTP status."""

    def __init__(self, status: int, message: str, remedy: str = "") -> None:
        super().__init__(message, remedy)
        self.status = status


class Withheld(Refused):
    """A site's policy does not give this caller what they asked for."""

    HEADER = "Tesela-Withheld"  # tells it from other refusals, in an answer to HEAD too

    def __init__(self, message: str, remedy: str = "") -> None:
        super().__init__(403, message, remedy or "ask that site's admin for access")


class Corrupt(Problem):
    """A stored file cannot be read."""

    def __init__(self, path: object, why: object = "it is damaged", remedy: str = "") -> None:
        super().__init__(f"cannot read {path}: {why}", remedy or RESTORE)


class NewerFormat(Problem):
    def __init__(self, what: object, found: int, known: int) -> None:
        super().__init__(
            f"cannot open {what}: it has format {found}, and this Tesela knows formats to {known}",
            "upgrade Tesela; nothing was changed",
        )
