import pytest

from allocator.engine.payloads import shape_mismatch, shape_warnings
from allocator.engine.settings import Program
from allocator.errors import InvalidInput

DEFAULT = {"title": "Hi", "size": 2, "tags": ["a"], "image": None, "link": {"to": "/"}}
TITLE = {"type": "object", "required": ["title"], "properties": {"title": {"maxLength": 5}}}


def program(schema, default=None, variant=None):
    test = {"variants": [{"candidate_id": "b", "payload": variant}]}
    return Program.parse({"payload_schema": schema, "default_payload": default, "ab_test": test})


@pytest.mark.parametrize(
    ("change", "mismatch"),
    [
        ({"size": 2.5, "tags": [], "image": {"any": "thing"}}, ""),
        ({"size": "2"}, "the payload's 'size' is text, but the default's is a number"),
        ({"size": True}, "'size' is true or false"),
        ({"title": None}, "'title' is empty"),
        ({"titel": "Hi"}, "has 'titel', which the default lacks"),
        ({"link": {}}, "'link' lacks 'to'"),
        ({"tags": ["b", 3]}, "an item of the payload's 'tags' is a number"),
    ],
)
def test_a_payload_is_compared_with_the_default(change, mismatch):
    found = shape_mismatch(DEFAULT, DEFAULT | change)
    assert mismatch in found
    assert bool(found) == bool(mismatch)


def test_one_warning_covers_the_payloads_that_differ_alike():
    [warning] = shape_warnings({"title": "Hi"}, [(f"c{i}", "text") for i in range(50)])
    assert warning.startswith("For 'c0', 'c1', 'c2' and 47 more, the payload is text")
    assert len(shape_warnings({"a": 1}, [("c", {"a": 1, f"k{i}": 1}) for i in range(50)])) == 11
    assert shape_warnings(None, [("c", "anything")]) == []


def test_a_schema_binds_the_default_and_the_variants_and_replaces_the_shape():
    assert program(TITLE, {"title": "Hi"}, {"title": "Yo", "more": 1}).variant_warnings == []
    assert len(program(None, {"title": "Hi"}, {"title": "Yo", "more": 1}).variant_warnings) == 1
    with pytest.raises(InvalidInput, match=r"payload of 'b' breaks .* at 'title': .*longer than 5"):
        program(TITLE, {"title": "Hi"}, {"title": "Too long"})
    with pytest.raises(InvalidInput, match=r"default_payload breaks .*\"title\" is a required"):
        program(TITLE, {}, {"title": "Hi"})


def test_an_unused_schema_is_not_stored():
    assert "payload_schema" not in program(None).to_dict()


def doubling(levels):
    parts = {f"d{i}": {"allOf": [{"$ref": f"#/$defs/d{i + 1}"}] * 2} for i in range(levels)}
    return {"$defs": parts | {f"d{levels}": {}}, "$ref": "#/$defs/d0"}


@pytest.mark.parametrize(
    ("schema", "message"),
    [
        ({"$ref": "other.json"}, "nothing is fetched"),
        ({"items": {"$ref": "urn:example:other#/a"}}, "nothing is fetched"),
        ({"$schema": "urn:example:dialect"}, "not a valid JSON Schema"),
        ({"items": {"$id": "inner", "$ref": "#"}}, r"inner \$id"),
        ({"$dynamicRef": "#x"}, r"no \$dynamicRef"),
        ({"anyOf": [{"$ref": "#"}, {"$ref": "#"}]}, "refers to itself"),
        (doubling(40), "more than 5,000 parts"),
        ({"pattern": r"(a)\1"}, "no lookaround or backreference"),
        ({"type": "strin"}, "not a valid JSON Schema"),
        ("object", "must be a JSON Schema"),
    ],
)
def test_a_schema_that_could_fetch_or_hang_is_refused(schema, message):
    with pytest.raises(InvalidInput, match=message):
        program(schema)


def test_a_pattern_that_would_backtrack_for_years_is_answered():
    schema = {"$defs": {"word": {"pattern": "^(a+)+$"}}, "$ref": "#/$defs/word"}
    assert program(schema, variant="a" * 200).variant_warnings == []
    with pytest.raises(InvalidInput, match="does not match"):
        program(schema, variant="a" * 200 + "!")
