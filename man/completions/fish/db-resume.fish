complete -c db-resume -s n -l name -d 'The database group. The default is $JBASE_DATABASE, or else "default"' -r
complete -c db-resume -l version -d 'Print the version'
complete -c db-resume -s h -l help -d 'Print help (see more with \'--help\')'
