complete -c jrestore -s f -l device -d 'The file, device or URL of the backup, in place of a pipe. Repeat it for further volumes' -r -F
complete -c jrestore -s b -l buffers -d 'How many buffers of 4 MiB may be on their way, and the most threads that work on them' -r
complete -c jrestore -s C -l block-size -d 'Use blocks of this many bytes, rounded to the nearest KiB' -r
complete -c jrestore -l keyfile -d 'The backup is encrypted with the key or phrase in this file, in place of the site key' -r -F
complete -c jrestore -s p -l priority -d 'Run at this nice value' -r
complete -c jrestore -l log -d 'As -G, from this input of jlogdup, such as \'set=archive location=DIR\'' -r
complete -c jrestore -l end -d 'Stop rolling forward at this point, such as seq:1042 or \'10m ago\'' -r
complete -c jrestore -s c -l relocate -d 'Restore what was saved at or under OLD to NEW, and nothing else. It may be repeated' -r
complete -c jrestore -s d -l directories -d 'Select the directories that match, with all that is in them' -r
complete -c jrestore -s h -l hashed -d 'Select the record files and databases that match' -r
complete -c jrestore -s l -l links -d 'Select the symbolic and hard links that match' -r
complete -c jrestore -s o -l others -d 'Select the FIFOs and devices that match' -r
complete -c jrestore -s u -l files -d 'Select the plain files and databases that match' -r
complete -c jrestore -s i -l keys -d 'Restore only the records whose keys match' -r
complete -c jrestore -l table -d 'Restore only this table of a database. It may be repeated' -r
complete -c jrestore -s T -l type -d 'Restore record files as JR or DIR' -r
complete -c jrestore -s B -l big-blocks -d 'Use blocks of 128 KiB'
complete -c jrestore -s v -l verbose -d 'Show each name, on standard error'
complete -c jrestore -s V -l dots -d 'Show a dot for each name'
complete -c jrestore -s W -l roll-forward -d 'Roll forward to the end of an online backup'
complete -c jrestore -s G -l to-last-commit -d 'Roll forward to the last commit, from the site\'s archive and logsets'
complete -c jrestore -s O -l overwrite -d 'Overwrite the files, records and tables that exist'
complete -c jrestore -s U -l update -d 'Restore only the files, records and rows that are missing'
complete -c jrestore -s a -l anywhere -d 'Start wherever the media stand, and find the place again after damage'
complete -c jrestore -s P -l verify -d 'Verify every checksum and list the names, and restore nothing'
complete -c jrestore -l label -d 'Print when and where in the journal the backup was taken, as JSON, and read no further'
complete -c jrestore -s q -l quiet -d 'With -P, show only the summary'
complete -c jrestore -l json -d 'With -P, print a JSON line for each object; with -q too, one for the summary'
complete -c jrestore -l help -d 'Print help'
complete -c jrestore -l version -d 'Print the version'
