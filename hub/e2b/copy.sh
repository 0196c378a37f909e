# A build's COPY, as root: ARCHIVE SOURCE TARGET OWNER MODE. The archive has paths from the build's context.

set -e
archive=$1 source=$2 target=$3 owner=$4 mode=$5
unpacked=$archive.files
trap 'rm -rf "$archive" "$unpacked"' EXIT
mkdir "$unpacked"
if gzip -t "$archive" 2>/dev/null; then tar -xzpf "$archive" -C "$unpacked"; else tar -xpf "$archive" -C "$unpacked"; fi
case $owner in *:*) ;; *) owner=$owner:$(id -g "$owner" 2>/dev/null || echo "$owner") ;; esac
chown -Rh "$owner" "$unpacked"
[ -z "$mode" ] || chmod -R "$mode" "$unpacked"

from=$unpacked/$source
if [ -d "$from" ] && [ ! -L "$from" ]; then
    [ -d "$target" ] || { mkdir -p "$target"; chown "$owner" "$target"; }
    find "$from" -mindepth 1 -maxdepth 1 -exec sh -c 'cp -af "$@" "$0/"' "$target" {} +
elif [ -e "$from" ] || [ -L "$from" ]; then
    mkdir -p "${target%/*}/"
    cp -af "$from" "$target"
else
    echo "the upload does not have $source" >&2
    exit 1
fi
