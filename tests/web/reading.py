"""What a page says and draws, from its HTML."""

import html
import re

import numpy as np


def words(reply):
    return " ".join(html.unescape(re.sub(r"<[^>]*>", " ", reply.text)).split())


def links(reply):
    return [html.unescape(each) for each in re.findall(r'href="(/[^"#]*)', reply.text)]


def line(reply, kind):
    points = re.search(rf'<polyline class="{kind}" points="([^"]*)"', reply.text)[1]
    return np.array([point.split(",") for point in points.split()], dtype=float)
