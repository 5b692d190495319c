complete -c nbsqlimp -l version -d 'Print the version'
complete -c nbsqlimp -s h -l help -d 'Print help (see more with \'--help\')'
