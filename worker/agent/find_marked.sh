# Sets $marked to the ids of the processes that have the mark $mark, with a space on each side of each.
find_marked() {
    marked=' '
    [ -n "$mark" ] && [ -r /proc/self/limits ] || return 0
    # Most shells read a byte at a time. Bash does not, and waits long if it cannot fork.
    if [ -n "$BASH_VERSION" ] || ! command eval 'found=$(grep_marked)' 2>/dev/null || [ -z "$found" ]; then
        found=
        for file in /proc/[0-9]*/limits; do
            while read -r line; do
                case $line in "Max file locks "*" $mark "*) found="$found $file" ;; esac
            done 2>/dev/null <"$file"
        done
    fi
    for file in $found; do
        file=${file%/limits}
        [ "$file" = searched ] || marked="$marked${file#/proc/} "
    done
}

# grep's status is 2 when a process has just ended.
grep_marked() {
    grep -l "^Max file locks  *$mark " /proc/[0-9]*/limits
    [ $? -gt 2 ] || echo searched
}

