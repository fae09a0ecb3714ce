//! Vendors' vectors, from the file that `MCX_PEER_VECTORS` names.

use serde_json::Value;

use super::*;
use crate::mikey::{octets::integer, sakke::Receiver};

struct Vector(Value);

impl Vector {
    fn all(prefix: &str) -> Vec<Self> {
        let path = std::env::var("MCX_PEER_VECTORS").expect("MCX_PEER_VECTORS names a file");
        let file: Value = serde_json::from_slice(&std::fs::read(path).unwrap()).unwrap();
        let vectors = file["vectors"]
            .as_array()
            .unwrap()
            .iter()
            .cloned()
            .map(Self);
        vectors
            .filter(|vector| vector.hex("id").starts_with(prefix))
            .collect()
    }

    fn hex(&self, field: &str) -> &str {
        self.0[field].as_str().unwrap()
    }

    fn octets(&self, field: &str) -> Vec<u8> {
        hex::decode(self.hex(field)).unwrap()
    }

    fn text(&self, field: &str) -> String {
        String::from_utf8(self.octets(field)).unwrap()
    }

    fn periods(&self) -> (KeyPeriods, PeriodNumber) {
        let [length, offset, number] =
            ["key_period", "key_offset", "key_period_no"].map(|field| integer(&self.octets(field)));
        (
            KeyPeriods::new(length, offset).unwrap(),
            PeriodNumber(number),
        )
    }

    fn responder(&self) -> KeySet {
        let (periods, period) = self.periods();
        let domain = Domain {
            kms_uri: self.text("kms_uri"),
            periods,
            uid_encoding: UidEncoding::Raw,
            pub_enc_key: self.hex("Z").parse().unwrap(),
            pub_auth_key: self.hex("KPAK").parse().unwrap(),
        };
        let user = self.text("responder");
        let rsk = self.hex("responder_rsk").parse().unwrap();
        let receiver = Receiver::new(&domain.pub_enc_key, &domain.identifier(&user, period), &rsk);
        // The vectors hold no signing key, and opening needs none.
        let keys = UserKeys {
            user,
            period,
            ..HANDSET.issued[0].clone()
        };
        let identifier = HANDSET.domain.identifier(ALICE, HANDSET.issued[0].period);
        let signer = keys.signer(&HANDSET.domain, &identifier).unwrap();
        KeySet::from_parts(&domain, &keys, Some(signer), receiver.unwrap())
    }
}

#[test]
#[ignore = "needs MCX_PEER_VECTORS"]
fn peer_uids() {
    let vectors = Vector::all("uid_");
    assert!(!vectors.is_empty());
    for vector in vectors {
        let (periods, period) = vector.periods();
        let uid = Uid::new(
            &vector.text("identifier"),
            &vector.text("kms_uri"),
            periods,
            period,
        );
        assert_eq!(uid.to_string(), vector.hex("uid"));
    }
}

#[test]
#[ignore = "needs MCX_PEER_VECTORS"]
fn peer_messages_open_and_no_octet_may_change() {
    let vectors = Vector::all("imessage_");
    assert!(vectors.len() >= 4);
    for vector in vectors {
        let (message, sender) = (vector.octets("i_message"), vector.text("initiator"));
        let keys = vector.responder();
        let opener = Opener {
            key_sets: std::slice::from_ref(&keys),
            domains: std::slice::from_ref(keys.domain()),
            options: OpenOptions::default(),
        };
        let now = parse(&message).time.into();
        let open = |message: &[u8]| opener.open(message, Some(&sender), now);
        let Opened {
            key, parameters, ..
        } = open(&message).unwrap();
        assert_eq!(key.id.to_string(), vector.hex("key_id"));
        assert_eq!(key.tgk, vector.hex("key").parse().unwrap());
        assert_eq!(key.rand, vector.hex("rand").parse().unwrap());
        assert_eq!((key.cs_id, parameters), (None, KeyParameters::default()));
        assert_every_octet_counts(&message, open);

        if vector.0.get("dpck").is_some() {
            assert_same_parameters(&parse(&message), &key);
        }
    }
}

/// With the peer's IV and creation time, we write the very octets that it did.
fn assert_same_parameters(message: &Message, key: &Key) {
    let theirs = message.parameters.as_deref().unwrap();
    let created = UnixMillis(integer(&theirs[1..6]) * 1000);
    let iv = theirs[12..].first_chunk().unwrap();
    let ours =
        KeyParameters::default().protect(key, message.csb_id, created, iv, SealOptions::default());
    assert_eq!(ours.unwrap(), theirs);
}
