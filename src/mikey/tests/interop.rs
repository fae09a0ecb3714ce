//! Our side of `scripts/interop-mikey.sh`, which names a folder in `MCX_INTEROP_DIR`.
//!
//! Each line of the files `ours` and `theirs` is one case: the fields of [`Case`], in hex.

use std::{env, fs, path::PathBuf};

use super::*;
use crate::mikey::{
    eccsi::{Signature, Signer},
    sakke::{Encapsulated, Receiver},
};

/// The signer's identifier, KPAK, SSK, the message and its signature; then the receiver's
/// identifier, Z, RSK, the key and its encapsulation.
type Case = [Vec<u8>; 10];

fn file(name: &str) -> PathBuf {
    PathBuf::from(env::var("MCX_INTEROP_DIR").expect("MCX_INTEROP_DIR names a folder")).join(name)
}

fn rounds() -> usize {
    env::var("MCX_INTEROP_ROUNDS").unwrap().parse().unwrap()
}

fn case(from: &Party, to: &Party, key: &Key, message: &[u8]) -> Case {
    let signed = SignedMessage::parse(message).unwrap();
    let [signer, receiver] =
        [from, to].map(|party| party.key_sets[0].uid().encode(party.domain.uid_encoding));
    [
        &signer[..],
        &from.domain.pub_auth_key.octets(),
        from.issued[0].ssk.expose(),
        signed.covered,
        &signed.signature.0,
        &receiver,
        &to.domain.pub_enc_key.octets(),
        to.issued[0].rsk.expose(),
        key.tgk.expose(),
        &signed.message.sakke.0,
    ]
    .map(<[u8]>::to_vec)
}

/// Also writes `messages`: each in hex, then the fields that tshark should find in it.
#[test]
#[ignore = "run by scripts/interop-mikey.sh"]
fn write_ours() {
    let rng = &mut rng();
    let third = Party::new(
        "sip:gms@example.com",
        "kms.example.com",
        UidEncoding::Hex,
        4,
    );
    let parties = [&*HANDSET, &*GATEWAY, &third];
    let (mut cases, mut messages) = (String::new(), String::new());
    for round in 0..rounds() {
        let (from, to) = (parties[round % 3], parties[(round + 1) % 3]);
        let key = generate_key(PURPOSES[(round + 2) % 6], rng);
        let sealer = Sealer {
            sender: &from.key_sets[0],
            key: &key,
            parameters: &KeyParameters::default(),
            options: SealOptions {
                to_self: round % 4 == 1,
                hide_identities: round % 5 == 1,
                ..SealOptions::default()
            },
        };
        let recipient = to.key_sets[0].user();
        let message = sealer.seal(recipient, &to.domain, NOW, rng).unwrap();
        let case = case(from, to, &key, &message).map(hex::encode);
        cases += &(case.join(" ") + "\n");

        let SealOptions {
            hide_identities,
            to_self,
            ..
        } = sealer.options;
        let fields: [&str; 7] = [
            &hex::encode(&message),
            &format!("{:#010x}", key.csb_id(Some(recipient)).unwrap().0),
            &hex::encode(key.rand.expose()),
            if hide_identities {
                "8,9,6,7"
            } else {
                "1,2,6,7"
            },
            if to_self { "6,7" } else { "7" },
            &case[9],
            &case[4],
        ];
        messages += &(fields.join("\t") + "\n");
    }
    fs::write(file("ours"), cases).unwrap();
    fs::write(file("messages"), messages).unwrap();
}

#[test]
#[ignore = "run by scripts/interop-mikey.sh"]
fn check_theirs() {
    let cases = fs::read_to_string(file("theirs")).unwrap();
    assert_eq!(cases.lines().count(), rounds());
    for line in cases.lines() {
        let fields: Vec<_> = line
            .split(' ')
            .map(|field| hex::decode(field).unwrap())
            .collect();
        let [
            signer,
            kpak,
            ssk,
            message,
            signature,
            receiver,
            z,
            rsk,
            key,
            data,
        ] = Case::try_from(fields).unwrap();

        let kpak = PubAuthKey::from_octets(&kpak).unwrap();
        let signature = Signature(array(signature));
        let pvt = signature.0.last_chunk().unwrap();
        assert!(Signer::new(&kpak, &signer, &Secret::new(array(ssk)), pvt).is_ok());
        assert!(kpak.verify(&signer, &message, &signature));

        let z = PubEncKey::from_octets(&z).unwrap();
        let receiver = Receiver::new(&z, &receiver, &Secret::new(array(rsk))).unwrap();
        let opened = receiver.decapsulate(&Encapsulated(array(data)));
        assert_eq!(opened, Some(Secret::new(array(key))));
    }
}

/// The script times this from outside.
#[test]
#[ignore = "run by scripts/interop-mikey.sh"]
fn open_uploads() {
    let key = Draft::new(Purpose::Csk).key;
    for _ in 0..rounds() {
        assert_eq!(open(&UPLOAD).unwrap().key, key);
    }
}

fn array<const N: usize>(octets: Vec<u8>) -> [u8; N] {
    octets.try_into().unwrap()
}
