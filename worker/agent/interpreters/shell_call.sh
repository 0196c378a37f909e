# The exec behind one command in a shell: it lends the command its streams, passes signals on, and exits with its code.
# $directory is the shell's, $text the command, and $piped says whether there is input.

fail() {
    kill -s KILL $helpers $relays 2>/dev/null
    echo "$*" >&2
    exit 1
}

not_run() {
    [ -e "$directory/leader" ] || fail "the shell has ended"
    fail "the command was not run: $*"
}

call=$directory/$$ helpers= relays= writer=
problem=$({ rm -rf "$call" && mkdir "$call" && mkfifo "$call/events" "$call/status" "$call/in"; } 2>&1) || not_run "$problem"
if ! { printf '%s\n' "$text" >"$call/command"; } 2>/dev/null; then
    # The disk is full, and a pipe takes no space. The braces keep a text that is cut short from running.
    quoted=$(printf '%s\n.' "$text" | LC_ALL=C sed "s/'/'\\\\''/g") && [ "${quoted%.}" != "$quoted" ] &&
        rm -f "$call/command" && mkfifo "$call/command" || not_run "$directory is full"
    { printf "{ \\\\command eval '%s'\n}\n" "${quoted%.}" >"$call/command"; } >/dev/null 2>&1 &
    writer=$! helpers=$!
fi
exec 9<>"$directory/life" 5<"$directory/life" 9>&- 4<>"$call/status"
{ read -r _ <&5; echo ended >&4; } >/dev/null 2>&1 &
helpers="$helpers $!"

input=/dev/null output=/proc/$$/fd/1 errors=/proc/$$/fd/2
if [ -n "$piped" ]; then
    command -v cat >/dev/null || not_run "the image has no cat"
    input=$call/in
    { cat <&6 >"$input" & } 6<&0 >/dev/null 2>&1
    helpers="$helpers $!"
fi
# With no /proc, or under sudo, the shell cannot open these streams itself.
if [ ! -w "$output" ] || [ ! -p "$output" ] || [ ! -w "$errors" ]; then
    output=$call/out errors=$call/err
    command -v cat >/dev/null || not_run "the image has no cat"
    problem=$(mkfifo "$output" "$errors" 2>&1) || not_run "$problem"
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
(echo "$$ $input $output $errors" 1<>"$directory/requests") || not_run "the shell could not be reached"
until read -r code <&4; do :; done
# A shell that was sent no text says 0 too.
[ "$code" != 0 ] || [ -z "$writer" ] || wait "$writer" || not_run "its text did not reach the shell"

if [ -n "$relays" ]; then
    # A background job may hold them open for good.
    { sleep 2; kill -s USR1 $$; } >/dev/null 2>&1 3>&- &
    helpers="$helpers $!"
    trap : USR1
    wait $relays
fi
kill -s KILL $helpers 2>/dev/null
[ "$code" != ended ] || fail "the shell has ended"
exit "$code"
