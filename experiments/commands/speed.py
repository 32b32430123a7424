def speed() -> None:
    """x"""
