"""Lets a user's formula say `and`, `or` and `not`, with the precedence that they have in Python."""

import re


def logic_as_symbols(text: str) -> str:
    """The formula with &&, || and !, and with brackets where libsbml would group them otherwise.

    The function forms, such as and(a, b) and not(a), stay as they are.
    """
    if not re.search(r"\b(and|or|not)\b", text) or text.count("(") != text.count(")"):
        return text
    groups: list[list[str]] = [[]]  # the tokens inside each bracket that is open
    for token in re.findall(r"\bnot\(|[\w.]+|&&|\|\||[<>=!]=|\S", text):
        if token.endswith("("):
            groups.append([token])
        elif token == ")" and len(groups) > 1:
            opening, *inside = groups.pop()
            groups[-1].append(f"{opening}{_join(inside)})")
        else:
            groups[-1].append(token)
    return _join(groups[0]) if len(groups) == 1 else text


def _join(tokens: list[str]) -> str:
    """`tokens` has each bracket as one token. It is split at the operator that binds most loosely."""
    for spellings, symbol in (((",",), ", "), (("or", "||"), " || "), (("and", "&&"), " && ")):
        parts: list[list[str]] = [[]]
        for token in tokens:
            if token in spellings and parts[-1] and re.search(r"[\w.)]$", parts[-1][-1]) and parts[-1][-1] != "not":
                parts.append([])
            else:
                parts[-1].append(token)
        if len(parts) > 1:
            return symbol.join(f"({_join(part)})" for part in parts)
    n_nots = next((i for i, token in enumerate(tokens) if token != "not"), 0)
    return "!(" * n_nots + " ".join(tokens[n_nots:]) + ")" * n_nots
