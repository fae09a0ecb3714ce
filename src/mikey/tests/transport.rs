//! What is sealed comes out again.

use super::*;
use crate::keys::CsId;

#[test]
fn every_kind_of_key_travels_with_its_parameters() {
    for (round, purpose) in PURPOSES.into_iter().enumerate() {
        let mut draft = Draft::new(purpose);
        draft.options.explicit_policy = round < 3;
        draft.options.framed_parameters = round % 2 == 1;
        draft.parameters = KeyParameters {
            validity: Validity {
                activates_at: Some(UnixMillis(NOW.0 + 1000)),
                expires_at: Some(UnixMillis(NOW.0 + DAY)),
                revoked: round == 1,
            },
            groups: vec![GROUP.into(), "sip:police@example.org".into()],
            text: "Équipe de nuit".into(),
            security_gateway: round == 2,
        };
        let opened = open(encoding::to_sdp(&draft.seal()).as_bytes()).unwrap();
        if matches!(purpose, Purpose::Pck | Purpose::Csk | Purpose::Mscck) {
            draft.parameters.groups.clear();
        }
        assert_eq!(
            (opened.key, opened.parameters),
            (draft.key, draft.parameters)
        );
        assert_eq!([opened.sender, opened.recipient], [ALICE, SERVER]);
        assert_eq!(
            (&*opened.sender_kms, opened.sent_at),
            ("kms.example.org", NOW)
        );
        let announced = (round < 3).then_some(purpose == Purpose::Gmk);
        assert_eq!(opened.carries_roc, announced);
    }
}

#[test]
fn a_gmk_goes_under_the_recipient_s_guk_id_and_an_mkfc_under_its_own_id() {
    let [gmk, mkfc] = [Purpose::Gmk, Purpose::Mkfc].map(Draft::new);
    assert_eq!(parse(&gmk.seal()).csb_id, gmk.key.guk_id(SERVER));
    assert_eq!(parse(&mkfc.seal()).csb_id, mkfc.key.id.into());
}

#[test]
fn a_key_s_own_cs_id_travels_with_it() {
    for (purpose, cs_id) in [(Purpose::Mscck, 11), (Purpose::Pck, 2)] {
        let mut draft = Draft::new(purpose);
        draft.key.cs_id = Some(CsId(cs_id));
        assert_eq!(open(&draft.seal()).unwrap().key, draft.key);
    }
}

#[test]
fn a_hidden_sender_has_to_be_named_rightly() {
    let mut draft = Draft::new(Purpose::Gmk);
    draft.options.hide_identities = true;
    let message = draft.seal();
    assert!(!message.windows(4).any(|octets| octets == b"sip:"));
    let from = |sender| GATEWAY.opener(&HANDSET).open(&message, sender, NOW);
    assert_eq!(from(None).unwrap_err(), OpenError::HiddenPeer);
    assert_eq!(
        from(Some(GROUP)).unwrap_err(),
        OpenError::WrongPeer(GROUP.into())
    );
    let opened = from(Some(ALICE)).unwrap();
    assert_eq!((opened.key, &*opened.sender), (draft.key, ALICE));
}

#[test]
fn the_sender_opens_its_own_copy_only_on_purpose() {
    let mut draft = Draft::new(Purpose::Gmk);
    draft.options.to_self = true;
    let message = draft.seal();
    let domains = [HANDSET.domain.clone(), GATEWAY.domain.clone()];
    let sender = Opener {
        domains: &domains,
        ..HANDSET.opener(&GATEWAY)
    };
    assert_eq!(sender.open_own(&message, None, NOW).unwrap().key, draft.key);
    assert_eq!(open(&message).unwrap().key, draft.key);
    assert!(sender.open(&message, None, NOW).is_err());
    assert_eq!(
        sender.open_own(&UPLOAD, None, NOW).unwrap_err(),
        FormatError::Missing("SAKKE-to-self extension").into()
    );
}

#[test]
fn a_message_from_the_end_of_the_last_period_needs_that_period_s_keys() {
    let draft = Draft {
        time: UnixMillis(NOW.0 - 1),
        ..Draft::new(Purpose::Csk)
    };
    let message = draft.seal();
    assert_eq!(open(&message).unwrap().key, draft.key);
    let today = Opener {
        key_sets: &GATEWAY.key_sets[..1],
        ..GATEWAY.opener(&HANDSET)
    };
    assert_eq!(
        today.open(&message, None, NOW).unwrap_err(),
        OpenError::NoKeySet(GATEWAY.key_sets[1].period())
    );
}

#[test]
fn a_signature_that_leaves_out_its_header_is_accepted() {
    let unsigned = SignedMessage::parse(&UPLOAD).unwrap().covered;
    let short_by = |octets| with_signature(unsigned, &unsigned[..unsigned.len() - octets]);
    assert!(open(&short_by(2)).is_ok());
    assert_eq!(open(&short_by(3)).unwrap_err(), OpenError::BadSignature);
}

#[test]
fn a_zero_status_revokes_unless_told_otherwise() {
    let mut draft = Draft::new(Purpose::Gmk);
    draft.parameters.validity.revoked = true;
    let message = draft.seal();
    let mut opener = GATEWAY.opener(&HANDSET);
    for ignore in [false, true] {
        opener.options.ignore_zero_status = ignore;
        let opened = opener.open(&message, None, NOW).unwrap();
        assert_eq!(opened.parameters.validity.revoked, !ignore);
    }
}

#[test]
fn key_parameters_may_be_absent_or_in_the_clear() {
    let absent = open(&upload_with(|message| message.parameters = None));
    assert_eq!(absent.unwrap().parameters, KeyParameters::default());
    let clear = hex::decode("03000000010000000000000000000900026869").unwrap();
    let opened = open(&upload_with(|message| message.parameters = Some(clear))).unwrap();
    assert_eq!(
        opened.parameters.validity.expires_at,
        Some(UnixMillis(9000))
    );
    assert_eq!(opened.parameters.text, "hi");
}

#[test]
fn encrypted_parameters_open_whatever_their_message_type() {
    let mut draft = Draft::new(Purpose::Gmk);
    draft.parameters.groups.push(GROUP.into());
    draft.options.framed_parameters = true;
    for kind in [0x0a, 0x00, 0x4a] {
        draft.options.parameters_type = ParametersType(kind);
        let message = draft.seal();
        let sent = parse(&message).parameters.unwrap();
        assert_eq!((sent[0], sent[32]), (kind, 0x78));
        assert_eq!(open(&message).unwrap().parameters, draft.parameters);
    }
}

#[test]
fn damaged_parameters_without_the_encrypted_flag_are_not_read_as_clear() {
    let message = upload_with(|message| message.parameters.as_mut().unwrap()[0] = 0x0a);
    assert_eq!(open(&message).unwrap_err(), OpenError::BadParameters);
}

#[test]
fn parameters_are_left_out_only_if_they_say_nothing() {
    let are_sent = |purpose, change: fn(&mut KeyParameters)| {
        let mut draft = Draft::new(purpose);
        draft.options.omit_empty_parameters = true;
        change(&mut draft.parameters);
        let message = draft.seal();
        assert_eq!(open(&message).unwrap().key, draft.key);
        parse(&message).parameters.is_some()
    };
    assert!(!are_sent(Purpose::Gmk, |_| ()));
    assert!(!are_sent(Purpose::Csk, |it| it.groups.push(GROUP.into())));
    assert!(are_sent(Purpose::Gmk, |it| it.groups.push(GROUP.into())));
    assert!(are_sent(Purpose::Csk, |it| it.validity.revoked = true));
    assert!(are_sent(Purpose::Csk, |it| it.validity.expires_at = Some(NOW)));
    assert!(are_sent(Purpose::Csk, |it| it.text.push('a')));
}
