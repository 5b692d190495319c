complete -c jlogdup -s v -l verbose -d 'Show a line for each change'
complete -c jlogdup -s V -l very-verbose -d 'As -v, with the user, process, time and values'
complete -c jlogdup -l version -d 'Print the version'
complete -c jlogdup -s h -l help -d 'Print help (see more with \'--help\')'
