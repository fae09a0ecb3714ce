//! Forged, misdirected, stale and repeated messages, and keys that cannot be sent.

use p256::{Scalar, elliptic_curve::PrimeField};

use super::*;
use crate::keys::{CsbId, KeyId};

const WINDOW: u64 = 300_000;

#[test]
fn a_change_to_any_octet_is_refused() {
    let mut draft = Draft::new(Purpose::Gmk);
    draft.options.explicit_policy = true;
    draft.options.to_self = true;
    assert_every_octet_counts(&draft.seal(), open);
}

#[test]
fn the_signature_is_checked_before_anything_that_it_covers() {
    let mut message = upload_with(|message| {
        message.sakke.0[9] ^= 1;
        message.parties.responder_kms = "kms.example.com".into();
    });
    message[5] ^= 1;
    assert_eq!(open_at(&message, 0).unwrap_err(), OpenError::BadSignature);
}

#[test]
fn nobody_signs_in_another_s_name() {
    let message = upload_with(|message| message.parties.initiator = Identity::Uri(GROUP.into()));
    assert_eq!(open(&message).unwrap_err(), OpenError::BadSignature);
    let opened = GATEWAY.opener(&HANDSET).open(&UPLOAD, Some(GROUP), NOW);
    assert_eq!(opened.unwrap_err(), OpenError::WrongPeer(GROUP.into()));
}

#[test]
fn an_unacceptable_kms_is_reported_with_the_parties() {
    let elsewhere = upload_with(|message| message.parties.responder_kms = "other".into());
    for (message, trusted) in [(&elsewhere, &*HANDSET), (&*UPLOAD, &*GATEWAY)] {
        assert_eq!(
            GATEWAY
                .opener(trusted)
                .open(message, None, NOW)
                .unwrap_err(),
            OpenError::UnacceptableKms(Box::new(parse(message).parties))
        );
    }
}

#[test]
fn signed_nonsense_is_refused_by_name() {
    let refusal = |change: fn(&mut Message)| open(&upload_with(change)).unwrap_err();
    assert_eq!(
        refusal(|message| message.parties.responder = Identity::Uri(GROUP.into())),
        OpenError::NotForUs
    );
    assert_eq!(
        refusal(|message| message.sakke.0[272] ^= 1),
        OpenError::BadEncapsulation
    );
    assert_eq!(
        refusal(|message| message.parameters.as_mut().unwrap()[3] ^= 1),
        OpenError::BadParameters
    );
    assert_eq!(
        refusal(|message| message.csb_id = CsbId(0x3000_0000)),
        FormatError::Unsupported("key purpose tag", 3).into()
    );
    let mislabelled = |message: &mut Message| {
        let key = Key {
            purpose: Purpose::Pck,
            ..Draft::new(Purpose::Csk).key
        };
        let data = KeyParameters::default().protect(
            &key,
            message.csb_id,
            NOW,
            &[0; 16],
            SealOptions::default(),
        );
        message.parameters = data.ok();
    };
    assert_eq!(
        refusal(mislabelled),
        OpenError::WrongKeyType(1, Purpose::Csk)
    );
}

#[test]
fn only_stored_keys_outlive_the_clock_window() {
    let (late, early) = (NOW.0 + WINDOW, NOW.0 - WINDOW);
    assert!(open_at(&UPLOAD, late).is_ok() && open_at(&UPLOAD, early).is_ok());
    assert_eq!(
        open_at(&UPLOAD, late + 1).unwrap_err(),
        OpenError::TooOld(300)
    );
    let gmk = Draft::new(Purpose::Gmk).seal();
    assert!(open_at(&gmk, NOW.0 + 90 * DAY).is_ok());
    assert_eq!(
        open_at(&gmk, early - 1).unwrap_err(),
        OpenError::FromTheFuture(300)
    );

    let mut any_age = GATEWAY.opener(&HANDSET);
    any_age.options.clock_window = std::time::Duration::MAX;
    assert!(any_age.open(&UPLOAD, None, UnixMillis(u64::MAX)).is_ok());
}

#[test]
fn a_replay_is_recognised_under_a_mirrored_signature() {
    let mut mirrored = UPLOAD.clone();
    let s = &mut mirrored[UPLOAD.len() - 97..][..32];
    let negated = -Scalar::from_repr((&*s).try_into().unwrap()).unwrap();
    s.copy_from_slice(&negated.to_repr());

    let tag = |message: &[u8]| open(message).unwrap().replay_tag;
    let later = upload_with(|message| message.time = UnixMillis(NOW.0 + 1000).into());
    assert_eq!(tag(&UPLOAD), tag(&mirrored));
    assert_ne!(tag(&UPLOAD).digest, tag(&later).digest);
    assert_eq!(
        tag(&UPLOAD).acceptable_until,
        Some(UnixMillis(NOW.0 + WINDOW))
    );
}

#[test]
fn what_a_recipient_could_not_use_is_not_sealed() {
    let refusal = |change: fn(&mut Draft)| {
        let mut draft = Draft::new(Purpose::Gmk);
        change(&mut draft);
        draft.try_seal().unwrap_err().to_string()
    };
    assert!(refusal(|draft| draft.key.purpose = Purpose::Spk).contains("SPK"));
    assert!(refusal(|draft| draft.key.id = KeyId(1 << 28)).contains("purpose tag"));
    assert!(refusal(|draft| draft.time.0 += DAY).contains("key period"));
    assert!(refusal(|draft| draft.recipient = "sip:a\r\n").contains("URI"));
    assert!(refusal(|draft| draft.parameters.groups = vec![GROUP.into(); 256]).contains("groups"));
    assert!(refusal(|draft| draft.parameters.text = "x".repeat(1 << 16)).contains("size"));
}
