# Stands for one command in a shell: it lends the command its streams, passes signals on, and exits with its code.
# $folder is the shell's, $text the command, and $piped says whether there is input.

ended() { echo "the shell has ended" >&2; exit 1; }

call=$folder/$$
{ rm -rf "$call" && mkdir "$call" && mkfifo "$call/events" "$call/status" "$call/in"; } 2>/dev/null || ended
printf '%s\n' "$text" >"$call/command"
exec 9<>"$folder/life" 5<"$folder/life" 9>&- 4<>"$call/status"
{ read -r _ <&5; echo ended >&4; } >/dev/null 2>&1 &
helpers=$!

input=/dev/null output=/proc/$$/fd/1 errors=/proc/$$/fd/2 relays=
if [ -n "$piped" ]; then
    input=$call/in
    { cat <&6 >"$input" & } 6<&0 >/dev/null 2>&1
    helpers="$helpers $!"
fi
# With no /proc, or under sudo, the shell cannot open these streams itself.
if [ ! -w "$output" ] || [ ! -p "$output" ] || [ ! -w "$errors" ]; then
    output=$call/out errors=$call/err
    mkfifo "$output" "$errors"
    cat "$output" &
    relays=$!
    cat "$errors" >&2 &
    relays="$relays $!"
fi

exec 3<>"$call/events"
trap '(echo HUP 129 >&3)' HUP
trap '(echo INT 130 >&3)' INT
trap '(echo QUIT 131 >&3)' QUIT
trap '(echo TERM 143 >&3)' TERM
# In subshells, since the shell may open this one's standard output at the very moment that it is redirected.
(echo "$$ $input $output $errors" 1<>"$folder/requests")
until read -r code <&4; do :; done

if [ -n "$relays" ]; then
    # A background job may hold them open for good.
    { sleep 2; kill -s USR1 $$; } >/dev/null 2>&1 3>&- &
    helpers="$helpers $!"
    trap : USR1
    wait $relays
fi
kill -s KILL $helpers 2>/dev/null
[ "$code" != ended ] || ended
exit "$code"
