"""Errors whose text is meant for a user: each names the place, the cause and the remedy."""


class UserError(Exception):
    """An error that is shown to the user as it is, with no traceback."""


class ConfigError(UserError, ValueError):
    """Settings that cannot be used. `problems` has one line for each mistake."""

    def __init__(self, *problems: str) -> None:
        super().__init__(*problems)
        self.problems = problems

    def __str__(self) -> str:
        return "\n".join(self.problems)


class CommandError(UserError):
    """A refused command. Nothing was changed."""


class BadValueError(CommandError):
    """A command that is refused because of its value, and would be in any mode."""


class TuningError(UserError):
    """A relay test, fit or design that gave no usable result. `code` is a fixed short name."""

    def __init__(self, code: str, cause: str, remedy: str) -> None:
        super().__init__(code, cause, remedy)
        self.code = code
        self.cause = cause
        self.remedy = remedy

    def __str__(self) -> str:
        return f"{self.cause}; {self.remedy}"
