//! The wire format, below the cryptography.

use proptest::{prelude::*, test_runner::RngSeed};

use super::*;
use crate::mikey::{octets::prefixed, policy::SecurityPolicy};

/// The upload with one more payload, in front of its T payload.
fn with_payload(kind: u8, body: &[u8]) -> Result<Message, FormatError> {
    let mut octets = [&UPLOAD[..10], &[UPLOAD[2]], body, &UPLOAD[10..]].concat();
    octets[2] = kind;
    SignedMessage::parse(&octets).map(|signed| signed.message)
}

fn offering(policies: &[&str]) -> Result<Option<bool>, FormatError> {
    let policy = |(number, parameters)| SecurityPolicy {
        number,
        parameters: hex::decode(parameters).unwrap(),
    };
    let policies = (0..).zip(policies).map(policy).collect();
    Message {
        policies,
        ..parse(&UPLOAD)
    }
    .carries_roc()
}

#[test]
fn no_prefix_or_extension_of_a_message_parses() {
    for length in 0..UPLOAD.len() {
        assert!(SignedMessage::parse(&UPLOAD[..length]).is_err());
    }
    let longer = [&UPLOAD[..], &[0]].concat();
    assert_eq!(
        SignedMessage::parse(&longer).unwrap_err(),
        FormatError::Trailing
    );
}

#[test]
fn unknown_extensions_and_roles_are_skipped_and_repeats_refused() {
    assert_eq!(
        with_payload(21, &prefixed(&[1], b"mikey")),
        Ok(parse(&UPLOAD))
    );
    assert_eq!(
        with_payload(14, &prefixed(&[200, 1], b"x")),
        Ok(parse(&UPLOAD))
    );
    for (kind, body) in [
        (5, vec![0; 9]),
        (11, vec![16; 17]),
        (14, prefixed(&[1, 1], GROUP.as_bytes())),
        (21, prefixed(&[7], &[])),
    ] {
        assert!(matches!(
            with_payload(kind, &body),
            Err(FormatError::Repeated(_))
        ));
    }
    assert_eq!(
        with_payload(1, &[]),
        Err(FormatError::Unsupported("payload type", 1))
    );
    assert_eq!(
        with_payload(11, &[32; 33]),
        Err(FormatError::Unsupported("RAND length", 32))
    );
}

#[test]
fn a_hidden_identity_may_come_in_any_encoding() {
    let uid = Uid([0xab; 32]);
    // The initiator's IDR follows the header, T and RAND.
    let (before, after) = (&UPLOAD[..39], &UPLOAD[43 + ALICE.len()..]);
    for encoding in UidEncoding::ALL {
        let octets = [before, &prefixed(&[8, 1], &uid.encode(encoding)), after].concat();
        assert_eq!(parse(&octets).parties.initiator, Identity::Hidden(uid));
    }
}

#[test]
fn policies_outside_the_profile_are_refused() {
    assert_eq!(offering(&[]), Ok(None));
    assert_eq!(offering(&["0201040d020001"]), Ok(Some(true)));
    assert_eq!(offering(&["0e0100020104"]), Ok(Some(false)));
    assert_eq!(offering(&["000101", "000106"]), Ok(Some(false)));
    assert_eq!(
        offering(&["000101"]),
        Err(FormatError::Unsupported("SRTP cipher", 1))
    );
    for parameters in [
        "010120", "020101", "04010e", "060101", "070100", "0d0102", "140108", "0001",
    ] {
        assert!(offering(&[parameters]).is_err(), "{parameters}");
    }
}

/// The layout of TS 33.180 8.5.4.1 and E.6.1, encrypted with Python's `cryptography`.
#[test]
fn key_parameters_may_have_a_signalling_algorithm_and_a_frame() {
    let key = Key {
        tgk: Secret::new([7; 16]),
        ..Draft::new(Purpose::Musik).key
    };
    let data = "40000000000100000000000101000102030405060708090a0b0c0d0e0f600000\
                0100002f313621588e73ab67bd52a4a84a49511c18c34ec91bd6ee71a035c60a\
                2abc11842a851acfc06a4a360a95e954b0dda6";
    let data = hex::decode(data).unwrap();
    let parameters = KeyParameters::unprotect(&data, &key, crate::keys::CsbId(0x6000_0001));
    assert_eq!(parameters.unwrap().groups, ["sip:g"]);
}

proptest! {
    #![proptest_config(ProptestConfig {
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn whatever_parses_is_written_back_alike(
        changes in prop::collection::vec((0..UPLOAD.len(), any::<u8>()), 1..4),
    ) {
        let mut octets = UPLOAD.clone();
        for (position, octet) in changes {
            octets[position] = octet;
        }
        if let Ok(signed) = SignedMessage::parse(&octets) {
            let written = [&signed.message.unsigned().unwrap()[..], &signed.signature.0].concat();
            prop_assert_eq!(parse(&written), signed.message);
        }
    }
}
