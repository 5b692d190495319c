complete -c nbsqlsyn -l json -d 'With VERIFY or REPAIR, print a JSON line for each row that differs'
complete -c nbsqlsyn -l version -d 'Print the version'
complete -c nbsqlsyn -s h -l help -d 'Print help (see more with \'--help\')'
