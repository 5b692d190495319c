complete -c db-shutdown -s n -l name -d 'The database group. The default is $JBASE_DATABASE, or else "default"' -r
complete -c db-shutdown -s a -l all -d 'Every group'
complete -c db-shutdown -s t -l transactions -d 'Let transactions that have begun go on to their end, and wait for them'
complete -c db-shutdown -l version -d 'Print the version'
complete -c db-shutdown -s h -l help -d 'Print help (see more with \'--help\')'
