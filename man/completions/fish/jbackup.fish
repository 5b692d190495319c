complete -c jbackup -s L -l list -d 'The same as LIST' -r -F
complete -c jbackup -s A -l account -d 'Save all of this user\'s home folder, in place of a list' -r
complete -c jbackup -s f -l device -d 'The file, device or URL of the backup, in place of a pipe. Repeat it for further volumes' -r -F
complete -c jbackup -s b -l buffers -d 'How many buffers of 4 MiB may be on their way, and the most threads that work on them' -r
complete -c jbackup -s C -l block-size -d 'Use blocks of this many bytes, rounded to the nearest KiB' -r
complete -c jbackup -l keyfile -d 'The backup is encrypted with the key or phrase in this file, in place of the site key' -r -F
complete -c jbackup -s p -l priority -d 'Run at this nice value' -r
complete -c jbackup -s m -l media-size -d 'Put at most this many MiB on a volume, or a size such as 4GB' -r
complete -c jbackup -l level -d 'Compress at this level of zstd' -r
complete -c jbackup -s s -l summary -d 'After a good backup, write its totals and its place in the journal to this file' -r -F
complete -c jbackup -s S -l statistics -d 'After a good backup, write a JSON line for each object to this file' -r -F
complete -c jbackup -s 0 -l null -d 'Each name ends with a zero byte, as from \'find -print0\''
complete -c jbackup -s r -l recursive -d 'Also save all that is in each folder of the list'
complete -c jbackup -s W -l online -d 'Take an online backup, with the journal that makes it consistent'
complete -c jbackup -s B -l big-blocks -d 'Use blocks of 128 KiB'
complete -c jbackup -s v -l verbose -d 'Show each name, on standard error'
complete -c jbackup -s V -l dots -d 'Show a dot for each name'
complete -c jbackup -l encrypt -d 'Encrypt the backup with the site key'
complete -c jbackup -s N -l no-compression -d 'Do not compress'
complete -c jbackup -s l -l separate-links -d 'Save each name of a file with hard links as a file by itself'
complete -c jbackup -s O -l all -d 'Also save the record files that have BACKUP=NO'
complete -c jbackup -s c -l control-files -d 'Save indexes. They always are, and a notice says so'
complete -c jbackup -l ignore-missing -d 'Leave out, with a warning, a name that leads to nothing'
complete -c jbackup -s P -l scan -d 'Read, check and list everything, and save nothing'
complete -c jbackup -l json -d 'With -P, print a JSON line for each object'
complete -c jbackup -l version -d 'Print the version'
complete -c jbackup -s h -l help -d 'Print help (see more with \'--help\')'
