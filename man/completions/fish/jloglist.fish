complete -c jloglist -l where -d 'List only the changes that match' -r
complete -c jloglist -l fields -d 'Show these fields, with commas between them; or ALL, ERRORS or 1' -r
complete -c jloglist -l ids -d 'Print only each change\'s id'
complete -c jloglist -l json -d 'Print a JSON object for each change'
complete -c jloglist -l version -d 'Print the version'
complete -c jloglist -s h -l help -d 'Print help (see more with \'--help\')'
