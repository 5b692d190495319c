complete -c db-warmstart -l accept-loss -d 'Take each file that cannot be recovered as it is, without its last commits'
complete -c db-warmstart -l version -d 'Print the version'
complete -c db-warmstart -s h -l help -d 'Print help (see more with \'--help\')'
