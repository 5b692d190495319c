complete -c db-status -s n -l name -d 'The database group. The default is $JBASE_DATABASE, or else "default"' -r
complete -c db-status -s a -l all -d 'Every group'
complete -c db-status -s t -l transactions -d 'List the programs that are in a transaction'
complete -c db-status -s w -l waiting -d 'List the programs that are waiting for db-resume'
complete -c db-status -s v -l verbose -d 'Add the journal\'s folder and the last checkpoint'
complete -c db-status -s V -l very-verbose -d 'As -v, and list every program and record file'
complete -c db-status -l json -d 'Print a JSON object for each group'
complete -c db-status -l version -d 'Print the version'
complete -c db-status -s h -l help -d 'Print help (see more with \'--help\')'
