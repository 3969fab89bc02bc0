"""Each SDK's `visitor_hash`, against the key that the engine stores."""

import json
import subprocess
import uuid

import pytest

from allocator.client import visitor_hash
from allocator.engine.assignments import visitor_key
from tests.client import typescript

SALT = bytes(range(200, 216))
# Every length of id, so that each way of ending a block is met.
IDS = ["007", "Née 新 🫖", *(("abcdefg" * 37)[:length] for length in range(1, 257))]
STORED = [visitor_key(SALT, each).to_bytes(8, signed=True).hex() for each in IDS]


def test_python():
    assert [visitor_hash(SALT.hex(), each) for each in IDS] == STORED
    for given in (7, uuid.UUID(int=7)):
        assert visitor_hash(f"{SALT.hex().upper()}\n", given) == visitor_hash(
            SALT.hex(), str(given)
        )


def test_typescript():
    typescript.build()
    script = f"""
        import {{ visitorHash }} from "./dist/index.js";
        console.log(JSON.stringify({json.dumps(IDS)}.map((id) => visitorHash("{SALT.hex()}", id))));
    """
    command = ["node", "--input-type=module"]
    printed = subprocess.check_output(command, input=script.encode(), cwd=typescript.PACKAGE)
    assert json.loads(printed) == STORED


@pytest.mark.parametrize("salt", ["", "ada", "00" * 15, "00" * 17])
def test_another_salt_is_refused(salt):
    with pytest.raises(ValueError, match="salt must be the 32 digits"):
        visitor_hash(salt, "ada")
