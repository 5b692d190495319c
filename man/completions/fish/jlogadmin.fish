complete -c jlogadmin -l logset-size -d 'The size that each logset gets when it is next switched to. The default is 64MiB' -r
complete -c jlogadmin -s f -l file -d 'Name file NUMBER (1-16) of logset SET (1-4). Without FILE, take the last file away. May be repeated' -r
complete -c jlogadmin -s l -l switch -d 'Switch to a logset: its number, next or eldest. What it held is archived first' -r
complete -c jlogadmin -s a -l status -d 'Set the status: on (active), off (inactive) or suspend' -r
complete -c jlogadmin -l init -d 'Make the home, the key, three logsets and the archive folder, and start the journal. Safe to repeat'
complete -c jlogadmin -s c -l create -d 'With -f: create the file if it does not exist'
complete -c jlogadmin -l version -d 'Print the version'
complete -c jlogadmin -s h -l help -d 'Print help (see more with \'--help\')'
