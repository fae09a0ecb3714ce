use super::*;
use crate::{
    kms::redirect::{Checkpoint, KmsList::Any, KnownKmss, Position},
    xmlsec::{self, tests::signer_and_trust},
};

fn checkpoint(position: Position) -> Checkpoint {
    Checkpoint {
        creator: "sip:proxy@example.org".into(),
        position,
        initiator: only(&["i"]),
        receiver: only(&["r"]),
    }
}

fn border(initiator: bool, receiver: bool) -> Position {
    Position::Border {
        initiator,
        receiver,
    }
}

fn lists(redirect: Redirect) -> (KmsList, KmsList) {
    (redirect.initiator_list, redirect.receiver_list)
}

fn known() -> KnownKmss {
    KnownKmss {
        home: Some("h".into()),
        migration: vec!["m".into(), "n".into()],
        external: vec!["x".into(), "y".into()],
        preferred: Vec::new(),
    }
}

#[test]
fn a_proxy_creates_in_cases_a_to_d() {
    let mut attempt = redirect(Any, Any).attempt;
    for (position, expected) in [
        (Position::FromClient, Some((only(&["i"]), Any))),
        (border(true, false), Some((only(&["i"]), Any))),
        (border(false, true), Some((Any, only(&["r"])))),
        (Position::ToClient, Some((Any, only(&["r"])))),
        (border(false, false), None),
    ] {
        assert_eq!(
            checkpoint(position).check(&attempt, at(0)).map(lists),
            expected
        );
    }
    (attempt.initiator_kms, attempt.receiver_kms) = ("i".into(), "r".into());
    assert_eq!(checkpoint(border(true, true)).check(&attempt, at(0)), None);
}

#[test]
fn a_proxy_narrows_in_cases_a_to_d() {
    let (initiators, receivers) = (only(&["j", "i"]), only(&["r", "s"]));
    let received = unsigned(&redirect(initiators.clone(), receivers.clone()));
    for (position, expected) in [
        (
            Position::FromClient,
            Some((initiators.clone(), only(&["r"]))),
        ),
        (border(false, true), Some((initiators, only(&["r"])))),
        (border(true, false), Some((only(&["i"]), receivers.clone()))),
        (Position::ToClient, Some((only(&["i"]), receivers))),
        (border(false, false), None),
    ] {
        assert_eq!(
            checkpoint(position).narrow(&received, at(0)).map(lists),
            expected
        );
    }
    let both = checkpoint(border(true, true));
    let narrowed = unsigned(
        &both
            .narrow(&unsigned(&redirect(Any, only(&["s"]))), at(0))
            .unwrap(),
    );
    assert_eq!(
        lists(narrowed.redirect().clone()),
        (only(&["i"]), only(&[]))
    );
    assert_eq!(both.narrow(&narrowed, at(0)), None);
}

#[test]
fn five_may_be_embedded_with_their_signatures() {
    let (signer, trust) = signer_and_trust();
    let mut current = redirect(Any, only(&["r"]));
    let mut xml = String::new();
    for embedded in 0..=5 {
        xml = current.to_xml(Some(&signer)).unwrap();
        let received = Received::read(xml.as_bytes(), &trust).unwrap();
        assert!(received.is_signed());
        assert_eq!(received.redirect().chain().count(), embedded + 1);
        if let Some(inner) = &received.redirect().embedded {
            assert!(
                Received::read(inner.xml().as_bytes(), &trust)
                    .unwrap()
                    .is_signed()
            );
        }
        current.embedded = Some(Box::new(received));
    }
    assert!(matches!(
        current.to_xml(None),
        Err(Error::TooMany { limit: 5, .. })
    ));
    let holder = format!(
        "</ReceiverKmsList><ReceivedKmsRedirectResponse>{}</ReceivedKmsRedirectResponse>",
        xml.split_once('\n').unwrap().1
    );
    let six = redirect(Any, Any)
        .to_xml(None)
        .unwrap()
        .replace("</ReceiverKmsList>", &holder);
    assert!(matches!(
        Received::read(six.as_bytes(), &trust),
        Err(Error::TooMany { limit: 5, .. })
    ));
}

#[test]
fn a_signature_vouches_only_for_what_it_covers() {
    let (signer, trust) = signer_and_trust();
    let xml = redirect(Any, only(&[PARTNER]))
        .to_xml(Some(&signer))
        .unwrap();
    assert!(
        !Received::read(xml.as_bytes(), &signer_and_trust().1)
            .unwrap()
            .is_signed()
    );
    let (body, signature) = xml
        .split_once('\n')
        .unwrap()
        .1
        .split_once("<Signature ")
        .unwrap();
    let moved = format!("</ReceiverKmsList>{body}</KmsRedirectResponse><Signature {signature}");
    let forged = redirect(Any, only(&["evil"])).to_xml(None).unwrap();
    for altered in [
        xml.replace(PARTNER, "evil"),
        forged.replace("</ReceiverKmsList></KmsRedirectResponse>", &moved),
    ] {
        assert!(matches!(
            Received::read(altered.as_bytes(), &trust),
            Err(Error::Xml(xmlsec::Error::Refused))
        ));
    }
}

#[test]
fn a_receiver_lists_what_it_can_use() {
    let attempt = Attempt {
        initiator_kms: "y".into(),
        ..redirect(Any, Any).attempt
    };
    let answer = known().redirect("sip:a&b@example.org", &attempt, at(0));
    assert_eq!(unsigned(&answer).redirect(), &answer);
    assert_eq!(
        lists(answer),
        (only(&["y", "h", "m", "n", "x"]), only(&["h", "m", "n"]))
    );
}

#[test]
fn the_initiator_selects() {
    let select =
        |known: &KnownKmss, redirect: Option<Redirect>| match known.select(redirect.as_ref()) {
            Ok(choice) => format!("{} {}", choice.initiator_kms, choice.receiver_kms),
            Err(Error::NoCommonKms(side)) => side.into(),
            Err(other) => panic!("{other}"),
        };
    assert_eq!(select(&known(), None), "h h");
    for (initiators, receivers, expected) in [
        (Any, only(&["z", "y", "x"]), "h y"),
        (only(&["x", "n", "m"]), only(&["x", "h"]), "n h"),
        (only(&["x"]), Any, "initiator"),
        (Any, only(&["z"]), "receiver"),
        (Any, only(&[]), "receiver"),
    ] {
        assert_eq!(
            select(&known(), Some(redirect(initiators, receivers))),
            expected
        );
    }
    let preferring = KnownKmss {
        preferred: vec!["x".into(), "m".into()],
        ..known()
    };
    assert_eq!(select(&preferring, None), "m x");
    let mut second = redirect(only(&["m"]), Any);
    second.attempt.receiver_kms = "y".into();
    assert_eq!(select(&known(), Some(second)), "m y");
}

#[test]
fn lists_have_a_json_form() {
    let read = |json| serde_json::from_str::<KmsList>(json).unwrap();
    assert_eq!([read("\"any\""), read("[\"a\"]")], [Any, only(&["a"])]);
}
