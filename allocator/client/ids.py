"""Ids: the forms in which a caller may give one, and the hash that the service keeps of one."""

import operator
import re
from hashlib import blake2b
from uuid import UUID

Id = str | int | UUID


def id_text(identifier: Id, name: str) -> str:
    """The id as text. `str()` would make one visitor of every None, and tell 7.0 from 7."""
    if isinstance(identifier, str):
        return identifier
    if isinstance(identifier, UUID):
        return str(identifier)
    if isinstance(identifier, bool) or not hasattr(identifier, "__index__"):
        kind = type(identifier).__name__
        raise TypeError(f"{name} must be text or an integer or a UUID, not {kind}")
    return str(operator.index(identifier))


def visitor_hash(salt: str, visitor_id: Id) -> str:
    """What stands for this visitor in the `visitor_hash` column of a program's export.

    It is BLAKE2b of the id in UTF-8, with a digest of 8 bytes and the program's salt.

    Args:
        salt: The 32 hexadecimal digits that `allocator assignments salt` prints.
        visitor_id: The id that was given to `assign`.

    Returns:
        16 hexadecimal digits.

    Raises:
        ValueError: The salt is not 32 hexadecimal digits.
        TypeError: The id is not text, an integer or a UUID.

    Example:
        >>> visitor_hash("000102030405060708090a0b0c0d0e0f", "ada")
        '6d4335d5e4fd4b9c'
    """
    if not re.fullmatch(r"[0-9a-fA-F]{32}", salt := salt.strip()):
        raise ValueError("salt must be the 32 digits that `allocator assignments salt` prints")
    encoded = id_text(visitor_id, "visitor_id").encode()
    return blake2b(encoded, digest_size=8, salt=bytes.fromhex(salt)).hexdigest()
