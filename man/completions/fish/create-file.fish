complete -c create-file -l version -d 'Print the version'
complete -c create-file -s h -l help -d 'Print help (see more with \'--help\')'
