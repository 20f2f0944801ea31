"""HTML as a tree, so that text can never become markup."""

from collections.abc import Iterable
from xml.etree.ElementTree import Element, tostring

from pdpstore.util.text import printable

Content = Element | str | None | Iterable["Content"]


def tag(name: str, /, *content: Content, **attributes: object) -> Element:
    """`name` may carry classes, as in "td.number". An attribute's underscores become hyphens."""
    name, *classes = name.split(".")
    named = {key.replace("_", "-"): printable(str(value)) for key, value in attributes.items()}
    element = Element(name, {"class": " ".join(classes)} | named if classes else named)
    _append(element, content)
    return element


def _append(element: Element, content: Content) -> None:
    if isinstance(content, Element):
        element.append(content)
    elif isinstance(content, str):
        if len(element):
            element[-1].tail = (element[-1].tail or "") + printable(content)
        else:
            element.text = (element.text or "") + printable(content)
    elif content is not None:
        for part in content:
            _append(element, part)


def document(root: Element) -> str:
    """In ASCII, so that no terminal or mail program can misread its encoding."""
    html = tostring(root, "unicode", method="html").encode("ascii", "xmlcharrefreplace").decode()
    return f"<!doctype html>\n{html}\n"
