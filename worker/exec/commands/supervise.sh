# The supervising shell of a guest with stock OpenSSH. It runs commands one after another, and logs their latest
# output for a worker that reconnects.
#
#   command > out --cat--> dd --> tee --> out.live --cat--> the SSH channel
#                                    '--> out.OFFSET, of which the last two are kept
#
# `err` goes the same way. All of it waits once nobody reads the live pipe. The shell that reads this is a
# session's leader, and takes its commands from the same input. Names begin with tf_, apart from the user's.

tf_end() { kill -s KILL -- "-$$"; }

if [ -d /proc/self ]; then  # the log must be written first, and BSD's tee goes in the other order
    tf_copy() { tee /dev/fd/3 >>"$1"; }
else
    tf_copy() { tee -a "$1" >&3; }
fi

tf_log() {
    start=0 size=0 older=
    # The piece is made first: if the copy could not open it, what dd had read would be lost.
    while true >>"$1.$start" && dd bs=8192 count=128 | tf_copy "$1.$start" && now=$(wc -c <"$1.$start") && [ $now -gt $size ]; do
        size=$((now))
        [ $size -ge $tf_piece ] || continue
        rm -f $older
        older=$1.$start start=$((start + size)) size=0
    done
    # With no log the output still flows, but only for as long as this connection lasts.
    true >broken
    cat >&3
    sleep 1
    tf_end
}

# The mark says that nobody holds the pipe any more, as a background child would.
tf_relay() {
    trap '' HUP INT QUIT TERM PIPE USR1
    { while printf '\376%s\376' "$tf_name" && cat "$1"; do :; done; } | tf_log "$1"
}

# NAME SHELL BYTES [DIRECTORY]: the size of one piece of a log, and a directory to try first.
tf_open() {
    tf_name=$1 tf_shell=$2 tf_piece=$3 tf_home=$PWD tf_session=$(command -v setsid)
    [ -n "$tf_session$BASH_VERSION" ] || refuse tools
    for tf_tool in cat dd head mkfifo sleep tail tee tr wc; do
        command -v $tf_tool >/dev/null || refuse tools
    done
    for tf_directory in $4 /var/tmp /tmp ''; do
        [ -n "$tf_directory" ] || refuse folder
        tf_directory=$tf_directory/.traforetto-$tf_name
        mkdir -m 700 "$tf_directory" 2>/dev/null || continue
        { cd "$tf_directory" && echo >said && mkfifo out err out.live err.live in turn end handover quit; } 2>/dev/null && break
        cd / && rm -rf "$tf_directory"
    done
    exec 5<>out.live 6<>err.live 7<>turn 8<>end 9<>quit
    trap : HUP INT QUIT TERM PIPE USR1
    say ok "$tf_directory"
    # USR1 ends these two alone, when a later connection takes over.
    { trap '' HUP INT QUIT TERM; exec cat <&5; } 2>/dev/null &
    { trap '' HUP INT QUIT TERM; exec cat <&6; } >&2 2>/dev/null &
    exec >/dev/null 2>&1
    tf_relay out 3>&5 &
    tf_relay err 3>&6 &
    {
        trap '' HUP INT QUIT TERM PIPE USR1
        true <handover
        kill -s USR1 -- "-$$"
        echo >&5 &
        echo >&6 &
        read -r _ <&9
        tf_end
    } &
}

# Its subshell becomes the command. It cannot be a background job, which would ignore INT for good.
tf_become() {
    [ -z "$2" ] || /bin/sh -c 'echo $PPID' >leader
    exec 2>&3 3>&- 5>&- 6>&- 7>&- 8>&- 9>&-
    cd "$tf_home" 2>/dev/null || cd /
    unset OLDPWD
    export SHLVL=0  # so that bash reads .bashrc, as it does for sshd
    if [ -n "$3" ]; then
        export tf_line="$1" tf_login="$tf_shell" tf_tty="$tf_directory/tty" TERM=xterm-256color SHELL=/bin/sh
        exec $tf_session script -qefc "stty $3; stty iutf8 2>/dev/null; "'tty >"$tf_tty"
            set -- "$tf_login" -c "$tf_line"; SHELL=$tf_login; unset tf_line tf_login tf_tty; exec "$@"' /dev/null
    fi
    exec $tf_session "$tf_shell" -c "$1"
}

# NAME LINE SECONDS SIZE [INPUT]. With INPUT, which may be empty, the input stays open after it. $tf_mark is its mark.
# Its quotes come as the byte 255, since bash takes quadratic time over a word of many quoted parts.
tf_run() {
    set -C
    true >"$1"  # whoever takes this name first settles whether the command runs
    tf_code=$?
    set +C
    if [ $tf_code != 0 ]; then
        printf '\377%s unstarted\377' "$1" >&5
        printf '\377%s unstarted\377' "$1" >&6
        sleep 1
        tf_end
    fi
    tf_input=/dev/null tf_watch= tf_signal=
    if [ $# = 5 ]; then
        tf_input=in
        echo 0 >&7
        {
            trap '' HUP INT QUIT TERM PIPE USR1
            [ -z "$5" ] || printf %s "$5" | LC_ALL=C tr '\377' "'"
            read -r _ <&8
        } >in &
    fi
    if [ -n "$3" ]; then
        {
            trap '' HUP INT QUIT TERM USR1
            sleep "$3" &
            trap "kill -s KILL $!; exit" USR2
            wait $! && trap '' USR2 && { read -r tf_leader <leader; tf_kill_tree; }
        } &
        tf_watch=$!
    fi
    [ -n "$tf_session" ] || set -m
    {
        { (tf_become "$2" "$3" "$4" <$tf_input); tf_code=$?; } 3>&2 2>said
        # A shell reports death by any signal but INT and PIPE (in the file `said`), and `script` by none.
        if [ $tf_code -gt 128 ] && { [ -s said ] || [ -n "$4" ] || [ $tf_code = 130 ] || [ $tf_code = 141 ]; }; then
            tf_signal=$(kill -l $tf_code 2>/dev/null)
        fi
        printf '\377%s %s %s\377' "$1" $tf_code "$tf_signal"
        printf '\377%s %s %s\377' "$1" $tf_code "$tf_signal" >&2
    } >out 2>err
    set +m
    [ -z "$tf_watch" ] || kill -s USR2 $tf_watch
}
