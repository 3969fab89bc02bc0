"""A table that was compressed for its download: gzip, or a zip archive of one file."""

import gzip
import io
import zipfile
import zlib

from allocator.errors import InvalidInput
from allocator.files import bounds

ZIP_SIGNATURE = b"PK\x03\x04"

_GZIP_SIGNATURE = b"\x1f\x8b"


def unpack(data: bytes, name: str) -> bytes:
    """The file inside, or the same bytes if they are not packed. A workbook stays as it is."""
    if data.startswith(_GZIP_SIGNATURE):
        try:
            data = gzip.GzipFile(fileobj=io.BytesIO(data)).read(bounds.TABLE_BYTES + 1)
        except (OSError, EOFError, zlib.error) as error:
            raise InvalidInput(f"{name} is a damaged gzip file ({error})") from None
    elif data.startswith(ZIP_SIGNATURE):
        data = _only_member(data, name) or data
    bounds.require_at_most(bounds.TABLE_BYTES, len(data), "bytes unpacked", name)
    return data


def _only_member(data: bytes, name: str) -> bytes | None:
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            files = [each for each in archive.namelist() if not each.startswith("__MACOSX/")]
            files = [each for each in files if not each.endswith(("/", ".DS_Store"))]
            if len(files) != 1 or files[0].endswith(".xml"):
                return None
            # zipfile never yields more than a member's stated size, so this bound holds.
            size = archive.getinfo(files[0]).file_size
            bounds.require_at_most(bounds.TABLE_BYTES, size, "bytes unpacked", name)
            return archive.read(files[0])
    except InvalidInput:
        raise
    except Exception:  # The reader of workbooks meets the same fault, and reports it.
        return None
