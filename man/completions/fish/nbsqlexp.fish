complete -c nbsqlexp -l version -d 'Print the version'
complete -c nbsqlexp -s h -l help -d 'Print help (see more with \'--help\')'
