complete -c dbrestor -s f -l file -d 'The file, device or URL to read; repeat it for each volume. The default is standard input' -r -F
complete -c dbrestor -l from -d 'The name that the database had when it was stored, if that was another' -r
complete -c dbrestor -l keyfile -d 'Decrypt with the key in this file, and not with the site key' -r -F
complete -c dbrestor -l maint -d 'The database\'s maintenance word. It can also follow the path after a slash, or be in ROLLFORWARD_MAINT' -r
complete -c dbrestor -l version -d 'Print the version'
complete -c dbrestor -s h -l help -d 'Print help (see more with \'--help\')'
