#!/usr/bin/env bash
# Usage: proto/check.sh VENV
# The committed code must be current, and must import on the lowest versions, which VENV holds.
set -euo pipefail
fresh=$(mktemp -d)
trap 'rm -r "$fresh"' EXIT
"$(dirname "$0")/generate.sh" "$1" "$fresh"
diff -r -x __init__.py -x __pycache__ "$fresh/allocator/v1" allocator/v1 ||
  { echo "allocator/v1 is out of date; run: make proto" >&2; exit 1; }
"$1/bin/python" -c '
import allocator.client
from allocator.v1 import decision_service_pb2_grpc, program_service_pb2_grpc, router_service_pb2_grpc'
