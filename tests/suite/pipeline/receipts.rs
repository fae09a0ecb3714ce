//! A received key whose commit fails.

use std::cell::Cell;

use mcx_gateway::{
    gateway::{Directory, Error, ErrorKind, Settings},
    keys::Purpose,
    lab::NamedKey,
    net,
};

#[test]
fn a_message_whose_commit_failed_may_come_again_but_only_until_it_is_stored() {
    let mut directory = Directory::dry(Settings::default(), net::now());
    let [key, other] = ["csk"; 2].map(|name| NamedKey::generate(name, Purpose::Csk));
    let is_cached = Cell::new(false);
    let receive = |directory: &mut Directory, name: &str, key: &NamedKey| {
        let admit = || match is_cached.replace(true) {
            true => Err(Error::new(ErrorKind::Conflict, "replayed")),
            false => Ok(()),
        };
        let spec = serde_json::from_value(key.document()).unwrap();
        let received = directory.attempt("test", |it| it.receive_key(name, spec, admit));
        received.is_ok()
    };
    for _ in 0..2 {
        assert!(receive(&mut directory, "csk", &key));
        directory.abort();
    }
    assert!(!receive(&mut directory, "another name", &key));
    assert!(!receive(&mut directory, "csk", &other));
    assert!(receive(&mut directory, "csk", &key));
    directory.confirm();

    directory.abort();
    directory.delete_key("csk").unwrap();
    assert!(!receive(&mut directory, "csk", &key));
}
