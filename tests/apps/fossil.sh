#!/bin/sh
# needs: packages fossil
# A Fossil repository: check-ins, a branch, a merge and a rebuild. Fixed dates give each check-in a fixed hash.
set -eu
repository=$PWD/app.db
FOSSIL_HOME=$(mktemp -d)
export FOSSIL_HOME FOSSIL_USER=alice
trap 'rm -rf "$FOSSIL_HOME"' EXIT

# check_in MINUTE [OPTION...]
check_in() {
    minute=$1
    shift
    fossil addremove
    fossil commit --no-prompt --no-warnings --hash --nosync -m "Round $round, minute $minute" \
        --date-override "2024-02-0${round}T10:$minute:00" "$@"
}

case $1 in
create)
    fossil init --admin-user alice --date-override 2024-01-01T00:00:00 app.db >/dev/null
    ;;
work)
    round=$2
    mkdir "$FOSSIL_HOME/checkout"
    cd "$FOSSIL_HOME/checkout"
    fossil open --nosync "$repository" trunk >/dev/null
    for minute in $(seq 10 34); do
        seq "$round" "$((minute % 7 + 1))" "$((minute * 500))" >"file$((minute % 6))"
        check_in "$minute"
    done
    echo "$round" >"feature$round"
    check_in 40 --branch "feature$round"
    fossil update --nosync trunk >/dev/null
    fossil merge "feature$round"
    check_in 41
    fossil close
    fossil rebuild --quiet --vacuum "$repository"
    ;;
report)
    fossil timeline -R "$repository" -n 0 -v
    fossil ls -R "$repository" -r trunk
    fossil cat -R "$repository" -r trunk file1 | cksum
    fossil test-integrity --quick -R "$repository"
    fossil test-integrity --parse -R "$repository" | tr '\r' '\n' | tail -n 14
    ;;
esac
