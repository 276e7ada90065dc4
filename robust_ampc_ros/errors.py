"""The errors that this package raises on purpose. Their text is meant for the user."""


class RobustAmpcError(Exception):
    """Base of every error below."""


class BadInput(RobustAmpcError, ValueError):
    """A file, argument or message cannot be used. The text names the place and the cause."""


class AssumptionViolated(RobustAmpcError, ValueError):
    """A sample contradicts the problem file, so nothing is certified any more.

    Attributes:
        key: The entry of the problem file that is contradicted, such as `uncertainty.0.lipschitz`.
        stated: Its value in the file. For a list of slopes, the largest.
        needed: The least value that the data allows. The true one may be larger.
    """

    def __init__(
        self, message: str, key: str = "", stated: float = 0.0, needed: float = 0.0
    ) -> None:
        super().__init__(message)
        self.key = key
        self.stated = stated
        self.needed = needed


class EmptyTerminalSet(RobustAmpcError, RuntimeError):
    """No terminal set exists under the present bounds. The text says what would help.

    Attributes:
        key: The entry of the problem file that holds the set back most.
        factor: What its bound would have to be multiplied by; 0 if that alone cannot do it.
        more_data_helps: Whether samples can bring the set into existence.
    """

    def __init__(
        self, message: str, key: str = "", factor: float = 0.0, more_data_helps: bool = False
    ) -> None:
        super().__init__(message)
        self.key = key
        self.factor = factor
        self.more_data_helps = more_data_helps
