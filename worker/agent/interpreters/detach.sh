# Starts a shell or a context, and makes its directory. Until it is ready, its output goes to its parent, the launcher.
# It cannot be a background job, which would ignore INT for good, so it gets free by ending the launcher.

launcher=$PPID
for tool in mkdir mkfifo rm; do
    command -v $tool >/dev/null || { echo "the image has no $tool" >&2; exit 1; }
done
for directory in /dev/shm /var/tmp /tmp ''; do
    [ -n "$directory" ] || { echo "/dev/shm, /var/tmp and /tmp are all full or read-only" >&2; exit 1; }
    directory=$directory/.traforetto-$1
    mkdir -m 700 "$directory" 2>/dev/null || continue
    # `shell` and `current` take their space now, and are overwritten in place, which works on a full disk.
    {
        mkfifo "$directory/life" "$directory/quit" "$directory/requests" "$directory/lines" &&
            echo $$ >"$directory/leader" && echo >"$directory/shell" && echo >"$directory/current"
    } 2>/dev/null && break
    rm -rf "$directory"
done

{
    read -r _ <>"$directory/quit"
    rm -rf "$directory"
    kill -s KILL 0
} </dev/null >/dev/null 2>&1 &
closer=$!
