# Gives a resident its folder. Until it is ready, its output goes to the launcher, which is its parent.
# It cannot be a background job, which would ignore INT for good, so it gets free by ending the launcher.

launcher=$PPID
for folder in /dev/shm /var/tmp /tmp ''; do
    [ -n "$folder" ] || { echo "it can write in neither /dev/shm, /var/tmp nor /tmp" >&2; exit 1; }
    folder=$folder/.traforetto-$1
    mkdir -m 700 "$folder" 2>/dev/null && break
done
mkfifo "$folder/life" "$folder/quit" "$folder/requests" "$folder/lines" || exit
echo $$ >"$folder/leader"

{
    read -r _ <>"$folder/quit"
    rm -rf "$folder"
    kill -s KILL 0
} </dev/null >/dev/null 2>&1 &
closer=$!
