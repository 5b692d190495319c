complete -c jlogstatus -l json -d 'Print one JSON object'
complete -c jlogstatus -l version -d 'Print the version'
complete -c jlogstatus -s h -l help -d 'Print help (see more with \'--help\')'
