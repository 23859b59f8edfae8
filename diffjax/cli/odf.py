"""`diffjax odf`."""


def odf() -> None:
    """To be written."""
