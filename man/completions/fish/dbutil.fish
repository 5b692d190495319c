complete -c dbutil -s c -l command -d 'A command; repeat it for each. With none, they come from standard input' -r
complete -c dbutil -l maint -d 'The database\'s maintenance word. It can also follow the path after a slash, or be in ROLLFORWARD_MAINT' -r
complete -c dbutil -l json -d 'Print what SHOW finds as one JSON object, and all else on standard error'
complete -c dbutil -l version -d 'Print the version'
complete -c dbutil -s h -l help -d 'Print help (see more with \'--help\')'
