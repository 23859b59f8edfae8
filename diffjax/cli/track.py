"""`diffjax track`."""


def track() -> None:
    """To be written."""
