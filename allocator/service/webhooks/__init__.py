"""Telling people what happens in a program.

`collecting` turns a program's logs and warnings into stored notices, `courier` takes them out in
order, and `sending` signs each one and posts it to an address that `addresses` has checked.
"""
