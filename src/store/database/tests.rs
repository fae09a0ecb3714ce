use std::os::unix::fs::PermissionsExt;

use tempfile::TempDir;

use super::*;
use crate::store::identity::STAMP_FILE;

const SECRET: &str = "00112233445566778899aabbccddeeff";

fn open(folder: &Path) -> Result<(Store, Contents, Downtime), Error> {
    Store::open(folder, &folder.join("key"), UnixMillis(5_000))
}

fn put(store: &mut Store, table: Table, name: &str, value: &impl serde::Serialize) {
    store
        .commit(
            vec![Write::new(table, name, Some(value))],
            UnixMillis(1_000),
        )
        .unwrap();
}

fn folder_with_a_key() -> TempDir {
    let folder = TempDir::new().unwrap();
    put(
        &mut open(folder.path()).unwrap().0,
        Table::Keys,
        "spk",
        &SECRET,
    );
    folder
}

/// The error of opening the store, which must leave the database as it was.
fn refusal(folder: &Path) -> Error {
    let before = fs::read(folder.join(DATABASE_FILE)).unwrap();
    let error = open(folder).err().unwrap();
    assert!(before == fs::read(folder.join(DATABASE_FILE)).unwrap());
    error
}

#[test]
fn keys_come_back_and_are_not_on_disk_in_the_clear() {
    let folder = folder_with_a_key();
    let image = fs::read(folder.path().join(DATABASE_FILE)).unwrap();
    assert!(
        !image
            .windows(SECRET.len())
            .any(|window| window == SECRET.as_bytes())
    );
    assert_eq!(
        fs::metadata(folder.path().join("key"))
            .unwrap()
            .permissions()
            .mode()
            & 0o777,
        0o600
    );
    let (_, mut contents, downtime) = open(folder.path()).unwrap();
    assert_eq!(
        contents.take::<String>(Table::Keys).unwrap(),
        [("spk".into(), SECRET.into())]
    );
    assert_eq!((downtime.copied, downtime.elapsed.as_secs()), (false, 4));
}

#[test]
fn a_locked_or_newer_store_is_refused() {
    let folder = folder_with_a_key();
    let (mut store, ..) = open(folder.path()).unwrap();
    assert!(matches!(refusal(folder.path()), Error::Locked(_)));
    put(&mut store, Table::Meta, FORMAT, &(FORMAT_VERSION + 1));
    drop(store);
    assert!(
        matches!(refusal(folder.path()), Error::Newer { found, .. } if found == FORMAT_VERSION + 1)
    );
}

#[test]
fn a_missing_malformed_or_wrong_key_file_is_refused() {
    let folder = folder_with_a_key();
    let key = folder.path().join("key");
    fs::remove_file(&key).unwrap();
    assert!(matches!(refusal(folder.path()), Error::MissingKeyFile(_)));
    assert!(!key.exists());
    fs::write(&key, "nonsense").unwrap();
    assert!(matches!(refusal(folder.path()), Error::BadKeyFile { .. }));
    fs::write(&key, SECRET.repeat(2)).unwrap();
    assert!(matches!(refusal(folder.path()), Error::WrongKeyFile(_)));
}

#[test]
fn damage_to_the_newest_commit_is_refused_not_rolled_back() {
    let folder = folder_with_a_key();
    let path = folder.path().join(DATABASE_FILE);
    let (mut store, ..) = open(folder.path()).unwrap();
    put(&mut store, Table::Calls, "call", &"acknowledged");
    let after_a_crash = fs::read(&path).unwrap();
    drop(store);
    for mut image in [after_a_crash, fs::read(&path).unwrap()] {
        let at = image
            .windows(12)
            .position(|window| window == b"acknowledged")
            .unwrap();
        image[at] ^= 1;
        for damaged in [&image[..], &image[..at], &image[..100], &[], &[0x55; 8192]] {
            fs::write(&path, damaged).unwrap();
            assert!(matches!(refusal(folder.path()), Error::Damaged { .. }));
        }
    }
}

#[test]
fn a_copied_folder_and_an_overwritten_database_are_noticed() {
    let (folder, copy) = (folder_with_a_key(), TempDir::new().unwrap());
    for entry in fs::read_dir(&folder).unwrap().map(Result::unwrap) {
        fs::copy(entry.path(), copy.path().join(entry.file_name())).unwrap();
    }
    assert!(open(copy.path()).unwrap().2.copied);

    put(
        &mut open(folder.path()).unwrap().0,
        Table::Calls,
        "later",
        &1,
    );
    fs::copy(
        copy.path().join(DATABASE_FILE),
        folder.path().join(DATABASE_FILE),
    )
    .unwrap();
    assert!(open(folder.path()).unwrap().2.copied);
}

#[test]
fn files_that_are_restored_in_place_are_noticed() {
    let all = [DATABASE_FILE, COUNT_FILE, STAMP_FILE];
    for restored in [&all[..], &all[..2]] {
        let folder = folder_with_a_key();
        let path = |name| folder.path().join(name);
        let backup = all.map(|name| fs::read(path(name)).unwrap());
        let (mut store, _, downtime) = open(folder.path()).unwrap();
        assert!(!downtime.copied);
        put(&mut store, Table::Calls, "later", &1);
        drop(store);
        // Change times move in ticks of up to 10 ms.
        std::thread::sleep(std::time::Duration::from_millis(20));
        for (name, content) in restored.iter().zip(backup) {
            fs::write(path(name), content).unwrap();
        }
        assert!(open(folder.path()).unwrap().2.copied, "{restored:?}");
    }
}

#[test]
fn a_stamp_that_lags_after_a_crash_shows_only_a_much_later_restore() {
    let now = crate::net::now().unix_millis();
    for (age_ms, is_copy) in [(0, false), (600_000, true)] {
        let folder = folder_with_a_key();
        let stamp = fs::read(folder.path().join(STAMP_FILE)).unwrap();
        let (mut store, ..) = open(folder.path()).unwrap();
        store.commit(vec![], UnixMillis(now.0 - age_ms)).unwrap();
        drop(store);
        fs::write(folder.path().join(STAMP_FILE), stamp).unwrap();
        assert_eq!(open(folder.path()).unwrap().2.copied, is_copy);
    }
}

#[test]
fn a_new_store_has_the_first_format_and_a_pruned_one_needs_its_base() {
    let folder = folder_with_a_key();
    let path = folder.path().join(DATABASE_FILE);
    let contents = read_image(copy_to_memory(&path).unwrap(), &path).unwrap();
    assert_eq!(meta(&contents, FORMAT), Some(&b"1"[..]));

    let (mut store, ..) = open(folder.path()).unwrap();
    store
        .commit(vec![pruned_format()], UnixMillis(1_000))
        .unwrap();
    drop(store);
    assert!(matches!(refusal(folder.path()), Error::Damaged { .. }));
}

#[test]
fn a_start_gives_back_the_space_of_deleted_rows() {
    let folder = folder_with_a_key();
    let len = || {
        fs::metadata(folder.path().join(DATABASE_FILE))
            .unwrap()
            .len()
    };
    let (mut store, ..) = open(folder.path()).unwrap();
    let filler = "x".repeat(3000);
    let names = || (0..6000).map(|number| format!("{number:04}"));
    let rows = names().map(|name| Write::new(Table::Calls, name, Some(&filler)));
    store.commit(rows.collect(), UnixMillis(1_000)).unwrap();
    // The rows that stay lie all over the file.
    let deleted = names().filter(|name| !name.ends_with("00"));
    let deletions = deleted.map(|name| Write::delete(Table::Calls, name));
    store
        .commit(deletions.collect(), UnixMillis(1_000))
        .unwrap();
    drop(store);
    let before = len();

    put(
        &mut open(folder.path()).unwrap().0,
        Table::Bearers,
        "city",
        &1,
    );
    assert!(len() < before / 4, "{before} became {}", len());
    let (_, contents, downtime) = open(folder.path()).unwrap();
    assert_eq!(contents.names(Table::Calls).count(), 60);
    assert!(!downtime.copied);
}
