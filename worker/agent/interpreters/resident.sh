# Gives a resident its folder. Until it is ready, its output goes to the launcher, which is its parent.
# It cannot be a background job, which would ignore INT for good, so it gets free by ending the launcher.

launcher=$PPID
for tool in mkdir mkfifo rm; do
    command -v $tool >/dev/null || { echo "the image has no $tool" >&2; exit 1; }
done
for folder in /dev/shm /var/tmp /tmp ''; do
    [ -n "$folder" ] || { echo "/dev/shm, /var/tmp and /tmp are all full or read-only" >&2; exit 1; }
    folder=$folder/.traforetto-$1
    mkdir -m 700 "$folder" 2>/dev/null || continue
    # `shell` and `current` take their room now, and are overwritten in place, which works on a full disk.
    {
        mkfifo "$folder/life" "$folder/quit" "$folder/requests" "$folder/lines" &&
            echo $$ >"$folder/leader" && echo >"$folder/shell" && echo >"$folder/current"
    } 2>/dev/null && break
    rm -rf "$folder"
done

{
    read -r _ <>"$folder/quit"
    rm -rf "$folder"
    kill -s KILL 0
} </dev/null >/dev/null 2>&1 &
closer=$!
