complete -c db-start -s n -l name -d 'The database group. The default is $JBASE_DATABASE, or else "default"' -r
complete -c db-start -s t -l journal -d 'The folder that holds the config/ of the group\'s journal, if that is not the site\'s home' -r -F
complete -c db-start -l version -d 'Print the version'
complete -c db-start -s h -l help -d 'Print help (see more with \'--help\')'
