complete -c jlogsync -s t -l inactivity -d 'The daemon counts as dead after being silent for so long: at least 60, and by default 300' -r
complete -c jlogsync -l standbys -d 'With -S: and on the disks of so many standbys' -r
complete -c jlogsync -l timeout -d 'With -S: give up after so long, with exit code 15' -r
complete -c jlogsync -s i -l init -d 'Become the sync daemon'
complete -c jlogsync -s b -l background -d 'Start the daemon in the background, and return once it runs. Safe to repeat'
complete -c jlogsync -s d -l display -d 'Show the daemon\'s status. The exit code is 3 if it is not running, and 16 if it has died'
complete -c jlogsync -l json -d 'With -d: print one JSON object'
complete -c jlogsync -s k -l kill -d 'Stop the daemon, and wait for it to end'
complete -c jlogsync -s v -l verbose -d 'Show more with -d, and say what -S and -k have done'
complete -c jlogsync -s S -l sync -d 'Return when every commit so far is on disk, those of enrolled SQLite databases too'
complete -c jlogsync -l version -d 'Print the version'
complete -c jlogsync -s h -l help -d 'Print help (see more with \'--help\')'
