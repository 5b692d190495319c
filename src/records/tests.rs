//! What only the inside can show: failed syncs.

use super::{Durability, RecordFile, Session};
use crate::base::Result;
use crate::base::os::fault::SYNCS_BEFORE_FAILURE;
use crate::change::FileSpec;
use crate::site::Site;

#[test]
fn a_failed_sync_is_mended_by_recovery_and_not_by_another_sync() {
    let syncs: [fn(&mut Session) -> Result<()>; 2] = [Session::sync, |session| session.store.checkpoint()];
    for sync in syncs {
        let folder = tempfile::tempdir().unwrap();
        let (site, file) = (Site::at(folder.path()).unwrap(), RecordFile::at(folder.path().join("file")).unwrap());
        let mut session = site.init(Some(64 << 10)).and_then(|_| site.session()).unwrap();
        let mut transaction = session.begin().unwrap();
        transaction.create_file(&file, &FileSpec { is_logged: false, ..FileSpec::default() }).unwrap();
        transaction.commit(Durability::Synced).unwrap();
        session.write(&file, b"key", Some(b"value"), Durability::Logged).unwrap();
        SYNCS_BEFORE_FAILURE.set(Some(0));
        assert!(sync(&mut session).is_err());
        assert!(session.lock().unwrap().recovered > 0);
        assert_eq!(session.read(&file, b"key").unwrap().unwrap(), b"value");
    }
}
