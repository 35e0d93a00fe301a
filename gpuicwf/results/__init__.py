"""What a verb returns, and its units, tables, files and pictures."""


# Kept here because the command needs it before NumPy is loaded.
def plain(text: object) -> str:
    """`text` as one line without control characters, which could disturb a terminal."""
    return " ".join("".join(c if c.isprintable() else " " for c in str(text)).split())
