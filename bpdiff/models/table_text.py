"""A user's text in the cell of a table, where it must stay text."""

import unicodedata

_SPECIAL = {symbol: f"\\{symbol}" for symbol in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",  # after the \\ that ends a row, this and the next would be read as its options
    "*": "{*}",
}
_SIGNS = {"×": r"\times", "−": "-", "≤": r"\leq", "≥": r"\geq", "≈": r"\approx", "∞": r"\infty", "∇": r"\nabla"}
# LaTeX has a command for each Greek letter, except for those that look like a Latin one.
_LIKE_LATIN = dict(zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧο", "ABEZHIKMNOPTXo", strict=True))


def on_one_line(text: str) -> str:
    """The text with a space for each line break or other control character, any of which could split a row."""
    return "".join(" " if unicodedata.category(letter) in ("Cc", "Zl", "Zp") else letter for letter in text)


def as_latex(text: str) -> str:
    """The text as plain LaTeX prints it. A variant, such as the micro sign, becomes the letter that it stands for."""
    return "".join(map(_letter_as_latex, unicodedata.normalize("NFKC", text)))


def _letter_as_latex(letter: str) -> str:
    if letter in _SIGNS:
        return f"${_SIGNS[letter]}$"
    plain = unicodedata.normalize("NFD", letter)[0]  # without its accent
    script, *words = unicodedata.name(plain, "?").replace("LAMDA", "LAMBDA").split()
    if script != "GREEK" or not "Α" <= plain <= "ω":
        return _SPECIAL.get(letter, letter)
    return _LIKE_LATIN.get(plain) or f"$\\{words[-1].title() if plain.isupper() else words[-1].lower()}$"
