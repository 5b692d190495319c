complete -c jloglist -l ids -d 'Print only each change\'s id'
complete -c jloglist -l json -d 'Print a JSON object for each change'
complete -c jloglist -l version -d 'Print the version'
complete -c jloglist -s h -l help -d 'Print help (see more with \'--help\')'
