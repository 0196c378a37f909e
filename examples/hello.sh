#!/bin/sh
# The API with curl and jq. In production mode: export TRAFORETTO_TOKEN=$(traforetto token --client-id me --reusable)
set -eu

api() {
    path=$1
    shift
    curl -sSL --fail-with-body -H "Authorization: Bearer ${TRAFORETTO_TOKEN:-}" \
        "${TRAFORETTO_URL:-http://127.0.0.1:8080}$path" "$@"
}

created=$(api /sandboxes -d '{"ttl_seconds": 300}')
id=$(printf %s "$created" | jq -r .sandbox_id)
trap 'api "/sandboxes/$id" -X DELETE' EXIT

api "/sandboxes/$id/files?path=hello.sh" -X PUT --data-binary 'echo $((6 * 7))' -o /dev/null
api "/sandboxes/$id/exec?wait=60" -d '{"command": "sh hello.sh"}' |
    jq -j '.frames[] | select(.type == "stdout") | .data | @base64d'
