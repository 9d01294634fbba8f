"""The methods that a fit gains from this layer."""


class InferenceMethods:
    """Checks, intervals and scenarios."""
