complete -c db-pause -s n -l name -d 'The database group. The default is $JBASE_DATABASE, or else "default"' -r
complete -c db-pause -s a -l administrators -d 'Programs that run as root go on'
complete -c db-pause -s r -l reads -d 'Reads go on, and only changes wait'
complete -c db-pause -s t -l transactions -d 'Transactions that have begun go on to their end'
complete -c db-pause -l version -d 'Print the version'
complete -c db-pause -s h -l help -d 'Print help (see more with \'--help\')'
