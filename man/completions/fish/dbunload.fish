complete -c dbunload -s f -l file -d 'Where to write; repeat it for each volume. The default is standard output' -r -F
complete -c dbunload -s m -l volume-size -d 'The most to put on one volume, such as 4GiB' -r
complete -c dbunload -l maint -d 'The database\'s maintenance word. It can also follow the path after a slash, or be in ROLLFORWARD_MAINT' -r
complete -c dbunload -l encrypt -d 'Encrypt with the site key'
complete -c dbunload -l json -d 'Print the counts as one JSON object'
complete -c dbunload -l version -d 'Print the version'
complete -c dbunload -s h -l help -d 'Print help (see more with \'--help\')'
