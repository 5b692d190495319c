# Print an optspec for argparse to handle cmd's options that are independent of any subcommand.
function __fish_jfile_global_optspecs
    string join \n version h/help
end

function __fish_jfile_needs_command
    # Figure out if the current invocation already has a command.
    set -l cmd (commandline -opc)
    set -e cmd[1]
    argparse -s (__fish_jfile_global_optspecs) -- $cmd 2>/dev/null
    or return
    if set -q argv[1]
        # Also print the command, so this can be used to figure out what it is.
        echo $argv[1]
        return 1
    end
    return 0
end

function __fish_jfile_using_subcommand
    set -l cmd (__fish_jfile_needs_command)
    test -z "$cmd"
    and return 1
    contains -- $cmd[1] $argv
end

complete -c jfile -n "__fish_jfile_needs_command" -l version -d 'Print the version'
complete -c jfile -n "__fish_jfile_needs_command" -s h -l help -d 'Print help (see more with \'--help\')'
complete -c jfile -n "__fish_jfile_needs_command" -f -a "write" -d 'Write a record'
complete -c jfile -n "__fish_jfile_needs_command" -f -a "read" -d 'Print a record\'s value, with nothing added'
complete -c jfile -n "__fish_jfile_needs_command" -f -a "delete" -d 'Delete a record, if there is one'
complete -c jfile -n "__fish_jfile_needs_command" -f -a "keys" -d 'Print the keys, one on a line'
complete -c jfile -n "__fish_jfile_needs_command" -f -a "dump" -d 'Print each record as a JSON object with "key" and "value"'
complete -c jfile -n "__fish_jfile_needs_command" -f -a "clear" -d 'Delete every record'
complete -c jfile -n "__fish_jfile_needs_command" -f -a "drop" -d 'Remove the file'
complete -c jfile -n "__fish_jfile_needs_command" -f -a "batch" -d 'Run the JSON lines on standard input'
complete -c jfile -n "__fish_jfile_needs_command" -f -a "help" -d 'Print this message or the help of the given subcommand(s)'
complete -c jfile -n "__fish_jfile_using_subcommand write" -s h -l help -d 'Print help'
complete -c jfile -n "__fish_jfile_using_subcommand read" -s h -l help -d 'Print help'
complete -c jfile -n "__fish_jfile_using_subcommand delete" -s h -l help -d 'Print help'
complete -c jfile -n "__fish_jfile_using_subcommand keys" -s 0 -l null -d 'End each key with NUL instead'
complete -c jfile -n "__fish_jfile_using_subcommand keys" -s h -l help -d 'Print help'
complete -c jfile -n "__fish_jfile_using_subcommand dump" -s h -l help -d 'Print help'
complete -c jfile -n "__fish_jfile_using_subcommand clear" -s h -l help -d 'Print help'
complete -c jfile -n "__fish_jfile_using_subcommand drop" -s h -l help -d 'Print help'
complete -c jfile -n "__fish_jfile_using_subcommand batch" -s h -l help -d 'Print help'
complete -c jfile -n "__fish_jfile_using_subcommand help; and not __fish_seen_subcommand_from write read delete keys dump clear drop batch help" -f -a "write" -d 'Write a record'
complete -c jfile -n "__fish_jfile_using_subcommand help; and not __fish_seen_subcommand_from write read delete keys dump clear drop batch help" -f -a "read" -d 'Print a record\'s value, with nothing added'
complete -c jfile -n "__fish_jfile_using_subcommand help; and not __fish_seen_subcommand_from write read delete keys dump clear drop batch help" -f -a "delete" -d 'Delete a record, if there is one'
complete -c jfile -n "__fish_jfile_using_subcommand help; and not __fish_seen_subcommand_from write read delete keys dump clear drop batch help" -f -a "keys" -d 'Print the keys, one on a line'
complete -c jfile -n "__fish_jfile_using_subcommand help; and not __fish_seen_subcommand_from write read delete keys dump clear drop batch help" -f -a "dump" -d 'Print each record as a JSON object with "key" and "value"'
complete -c jfile -n "__fish_jfile_using_subcommand help; and not __fish_seen_subcommand_from write read delete keys dump clear drop batch help" -f -a "clear" -d 'Delete every record'
complete -c jfile -n "__fish_jfile_using_subcommand help; and not __fish_seen_subcommand_from write read delete keys dump clear drop batch help" -f -a "drop" -d 'Remove the file'
complete -c jfile -n "__fish_jfile_using_subcommand help; and not __fish_seen_subcommand_from write read delete keys dump clear drop batch help" -f -a "batch" -d 'Run the JSON lines on standard input'
complete -c jfile -n "__fish_jfile_using_subcommand help; and not __fish_seen_subcommand_from write read delete keys dump clear drop batch help" -f -a "help" -d 'Print this message or the help of the given subcommand(s)'
