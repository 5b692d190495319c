complete -c nbdir -l json -d 'Print what LIST gives as one JSON object'
complete -c nbdir -l version -d 'Print the version'
complete -c nbdir -s h -l help -d 'Print help (see more with \'--help\')'
