#!/usr/bin/env bash
# Usage: proto/generate.sh VENV OUTPUT_FOLDER
# VENV holds proto/requirements.txt: generated code runs on its generator's version and later ones.
set -euo pipefail
proto=$(dirname "$0")
PATH="$1/bin:$PATH" python -m grpc_tools.protoc -I "$proto" \
  --python_out="$2" --mypy_out="quiet:$2" "$proto"/allocator/v1/*.proto
PATH="$1/bin:$PATH" python -m grpc_tools.protoc -I "$proto" \
  --grpc_python_out="$2" --mypy_grpc_out="quiet:$2" "$proto"/allocator/v1/*_service.proto
