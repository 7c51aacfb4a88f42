"""How every layer words a number of things."""


def counted(number: int, noun: str) -> str:
    """Such as "1 peer" or "1,200 matches"."""
    ending = "" if number == 1 else "es" if noun.endswith(("ch", "s")) else "s"
    return f"{number:,} {noun}{ending}"
