complete -c dbload -s f -l file -d 'The file or device to read; repeat it for each volume. The default is standard input' -r -F
complete -c dbload -l from -d 'The name that the database had when it was unloaded, if that was another' -r
complete -c dbload -l maint -d 'The database\'s maintenance word. It can also follow the path after a slash, or be in ROLLFORWARD_MAINT' -r
complete -c dbload -l json -d 'Print the counts as one JSON object'
complete -c dbload -l version -d 'Print the version'
complete -c dbload -s h -l help -d 'Print help (see more with \'--help\')'
