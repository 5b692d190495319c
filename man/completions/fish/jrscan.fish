complete -c jrscan -s l -l level -d 'With -o, the split level of the frame there. Alone, show only the frames and keys at this level' -r
complete -c jrscan -s o -l offset -d 'Scan only from the frame at this offset: 0x hexadecimal, 0 octal, or decimal' -r
complete -c jrscan -s a -l header -d 'Show the header\'s values'
complete -c jrscan -s b -l bitmap -d 'Also check that every frame is used exactly once, or is free'
complete -c jrscan -s i -l internal -d 'Show the internal hash table'
complete -c jrscan -s k -l keys -d 'Show the keys'
complete -c jrscan -s v -l verbose -d 'Show the offset and size of each frame and record'
complete -c jrscan -l json -d 'Print the totals as one JSON object'
complete -c jrscan -l version -d 'Print the version'
complete -c jrscan -s h -l help -d 'Print help (see more with \'--help\')'
