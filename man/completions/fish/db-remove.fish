complete -c db-remove -s n -l name -d 'The database group. The default is $JBASE_DATABASE, or else "default"' -r
complete -c db-remove -l version -d 'Print the version'
complete -c db-remove -s h -l help -d 'Print help (see more with \'--help\')'
