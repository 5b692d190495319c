complete -c dbrecov -s c -l command -d 'A command; repeat it for each. With none, they come from standard input' -r
complete -c dbrecov -s l -l log -d 'An input spec, as jlogdup takes it. The default is the archive and then the live logsets' -r
complete -c dbrecov -l maint -d 'The database\'s maintenance word. It can also follow the path after a slash, or be in ROLLFORWARD_MAINT' -r
complete -c dbrecov -s n -l dry-run -d 'Make every check, show the changes, and change nothing'
complete -c dbrecov -l json -d 'Print a JSON object for each change that is shown, and one for each run'
complete -c dbrecov -l version -d 'Print the version'
complete -c dbrecov -s h -l help -d 'Print help (see more with \'--help\')'
