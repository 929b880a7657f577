"""How long jobs tell their caller where they stand."""


class Progress:
    """Shows nothing. The command line puts a progress bar in its place."""

    def announce(self, text: str) -> None:
        """Say what is taking time, such as a first compilation."""

    def begin(self, total: float, label: str = "") -> None:
        """Start on a known amount of work."""

    def advance(self, done: float) -> None:
        """Say how much of it is done."""
