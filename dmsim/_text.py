"""Wording that messages and summaries share."""


def printable(text: object) -> str:
    """Text with its control characters spelt out, so that a terminal does not obey them."""
    return "".join(
        each if each.isprintable() or each in "\n\xa0" else each.encode("unicode_escape").decode()
        for each in str(text)
    )


def counted(count: int, noun: str = "case") -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
