"""Counts in sentences."""


def counted(count: int, one: str, many: str | None = None) -> str:
    """Such as "1 sample" and "1,200 samples". Give `many` where it takes more than an s: "class is", "classes are"."""
    return f"{count:,} {one if count == 1 else many or f'{one}s'}"
