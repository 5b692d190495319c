complete -c nbctrl -l access -d 'With node add or modify: what START SQL starts for it. A is all, I imports, O exports, S or W nothing' -r
complete -c nbctrl -l timeout -d 'With node add or modify: give up a connection that is silent for this many seconds. Default: 10' -r
complete -c nbctrl -l local -d 'With node add or modify: it is this node, which listens on its address'
complete -c nbctrl -l json -d 'Print what SHOW and LIST give as JSON'
complete -c nbctrl -l version -d 'Print the version'
complete -c nbctrl -s h -l help -d 'Print help (see more with \'--help\')'
