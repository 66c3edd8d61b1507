# What the scripts beside this file share.
here="$(cd "$(dirname "${BASH_SOURCE[0]}")" && pwd)"
export COMPOSE_PROJECT_NAME="${COMPOSE_PROJECT_NAME:-waterbear}"
if docker compose version >/dev/null 2>&1; then tool=(docker compose); else tool=(docker-compose); fi

compose() {
  "${tool[@]}" --file "$here/compose.yaml" "$@"
}
