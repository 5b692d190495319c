complete -c dbstore -s f -l file -d 'Where to write; repeat it for each volume. The default is standard output' -r -F
complete -c dbstore -s m -l volume-size -d 'The most to put on one volume, such as 4GiB' -r
complete -c dbstore -l keyfile -d 'Encrypt with the key in this file' -r -F
complete -c dbstore -l maint -d 'The database\'s maintenance word. It can also follow the path after a slash, or be in ROLLFORWARD_MAINT' -r
complete -c dbstore -l encrypt -d 'Encrypt with the site key'
complete -c dbstore -l version -d 'Print the version'
complete -c dbstore -s h -l help -d 'Print help (see more with \'--help\')'
