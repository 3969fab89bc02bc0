"""Filling in and sending a page's forms as a browser without scripts would, at far less cost."""

import html
import re
from html.parser import HTMLParser


def problem(reply):
    """The name of the field that is marked as wrong, if any is, and what the page says of it."""
    marked = re.findall(r'name="([^"]*)"[^>]* aria-invalid', reply.text)
    [(_, said)] = re.findall(r'<(\w+)[^>]* role="alert">(.*?)</\1>', reply.text, re.DOTALL)
    return "".join(marked), html.unescape(said)


class Forms(HTMLParser):
    """Each form's fields as lists of values, and each button by its text."""

    def __init__(self, reply):
        super().__init__()
        self.buttons, self.values = {}, {}
        self._action = self._fields = self._open = self._select = None
        self.feed(reply.text)

    def handle_starttag(self, tag, attributes):
        own = dict(attributes)
        if tag == "form":
            self._action, self._fields = own.get("action"), {}
        elif tag in ("button", "textarea"):
            self._open = own | {"text": ""}
        elif tag == "select":
            self._select = own["name"]
        elif tag == "option" and self._select:
            if "selected" in own or self._select not in self._fields:
                self._fields[self._select] = [own["value"]]
                self.values[self._select] = own["value"]
        elif tag == "input" and own.get("type") != "file" and "name" in own:
            self._fields.setdefault(own["name"], [])
            if own.get("type") not in ("checkbox", "radio") or "checked" in own:
                self._add(own["name"], own.get("value", ""))

    def handle_data(self, text):
        if self._open:
            self._open["text"] += text

    def handle_endtag(self, tag):
        if tag == "textarea":
            self._add(self._open["name"], self._open["text"].removeprefix("\n"))
        elif tag == "button":
            button = self._open.get("formaction", self._action), self._fields, self._open
            self.buttons[self._open.get("aria-label", self._open["text"].strip())] = button
        self._open = None if tag in ("textarea", "button") else self._open
        self._select = None if tag == "select" else self._select

    def _add(self, name, value):
        self._fields.setdefault(name, []).append(value)
        self.values[name] = value


def send(http, reply, button, typed=None, files=()):
    """Press a button of the page. `typed` replaces fields' values, and an empty list unticks."""
    action, fields, own = Forms(reply).buttons[button]
    assert (typed or {}).keys() <= fields.keys()
    data = fields | (typed or {}) | ({own["name"]: own["value"]} if "name" in own else {})
    chosen = [("file", each) for each in files]
    return http.post(action, data=data, files=chosen or None, follow_redirects=True)
