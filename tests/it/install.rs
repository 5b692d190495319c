//! `scripts/install`, and the units and crontab that it ships.

use crate::harness::{Scratch, binaries, project};

#[test]
fn everything_is_installed_under_a_prefix_and_the_samples_run() {
    let scratch = Scratch::new();
    // Small stand-ins save copying the unstripped binaries.
    scratch.ok(&format!(
        r#"mkdir built; for source in {1}/src/bin/*.rs; do name=$(basename $source .rs)
        printf '#!/bin/sh\nexec {0}/%s "$@"\n' $name > built/$name; done; chmod +x built/*
        ROLLFORWARD_BIN=$PWD/built {1}/scripts/install --prefix 'my prefix'"#,
        binaries().display(),
        project().display()
    ));
    scratch.ok("cd 'my prefix'; bin/DB-STATUS; ls bin/{NBCTRL,backup_jbase} include/*.h share/man/man{1/jlogdup.1,5/rollforward-spec.5,7/rollforward.7} share/zsh/*/_jfile");
    scratch.ok(" sed -n 's/^ExecStart=//p' 'my prefix'/lib/systemd/system/rollforward-warmstart@.service | sh");

    scratch.enrolled();
    let crontab = scratch.text("my prefix/share/doc/rollforward/examples/crontab");
    scratch.ok("jlogadmin -w100,1,300; mkdir backup");
    for line in
        crontab.lines().filter(|line| line.starts_with(|first: char| first.is_ascii_digit() || "@*".contains(first)))
    {
        let command =
            line.split_whitespace().skip(if line.starts_with('@') { 1 } else { 5 }).collect::<Vec<_>>().join(" ");
        assert_eq!(
            scratch.ok(&command.replace("\\%", "%").replace("/srv", "live").replace("/backup", "backup")),
            "",
            "{line}"
        );
    }
    scratch.ok("jlogsync -k; jrestore -P -q -f backup/*");
}
