//! The octets here are computed from the layouts of TS 24.581, and not taken from a handset.

use super::{MessageType::*, *};
use crate::floor::{
    frame::{App, AppName, Ssrc},
    mcpt::{self, SequenceNumber, Source},
};

const AUDIO: Field = Field::Common(mcpt::Field::Ssrc(Ssrc(0xa1a2_a3a4)));
const VIDEO: Field = Field::VideoSsrc(Ssrc(0xb1b2_b3b4));
const USER: Field = Field::Common(mcpt::Field::GrantedParty("sip:b@y.io"));
const OTHER_CODING: Coding = Coding {
    video_ssrc_id: VideoSsrcId::Decimal,
    result: ResultCoding::FirstOctet,
};

fn octets(text: &str) -> Vec<u8> {
    hex::decode(text.replace(' ', "")).unwrap()
}

fn decode(packet: &[u8]) -> Result<Message<'_>, DecodeError> {
    Message::decode(App::parse(packet).unwrap())
}

#[track_caller]
fn assert_coded(kind: MessageType, coding: Coding, fields: &[Field], expected: &str) {
    let expected = octets(expected);
    let encoded = encode(kind, false, Ssrc(7), coding, fields).unwrap();
    assert_eq!(hex::encode(encoded), hex::encode(&expected));
    let message = decode(&expected).unwrap();
    assert_eq!(message.kind, kind);
    assert_eq!(message.fields().collect::<Vec<_>>(), fields);
}

#[test]
fn messages_have_the_octets_of_their_layouts() {
    let coded = |kind, fields: &[Field], text| assert_coded(kind, Coding::default(), fields, text);
    let priority = mcpt::Field::Priority(9).into();
    coded(Request, &[priority], "80cc0003 00000007 4d435630 00020900");
    coded(
        Notification,
        &[
            USER,
            AUDIO,
            VIDEO,
            Field::ReceptionMode(ReceptionMode::OnRequest),
        ],
        "86cc000a 00000007 4d435631 040a7369 703a6240 792e696f 0e06a1a2 a3a40000 \
         1706b1b2 b3b40000 16020001",
    );
    let source = mcpt::Field::Source(Source::Controlling).into();
    coded(
        Ack,
        &[
            source,
            Field::MessageName(AppName(*b"MCV2")),
            Field::MessageType(0),
        ],
        "84cc0006 00000007 4d435632 0a020002 10064d43 56320000 0c020000",
    );
    let sequence = mcpt::Field::Sequence(SequenceNumber(3)).into();
    coded(Idle, &[sequence], "8fcc0003 00000007 4d435631 08020003");
    coded(
        OverrideNotification,
        &[
            Field::Overriding("a"),
            Field::Overridden("b"),
            Field::ReceptionPriority(4),
            Field::Group("g"),
            Field::FunctionalAlias("f"),
        ],
        "8dcc0007 00000007 4d435631 11016100 12016200 13020400 14016700 15016600",
    );
}

#[test]
fn both_forms_of_the_disputed_fields_are_read_and_either_is_sent() {
    let fields = [Field::Result(true), VIDEO];
    let first = "87cc0005 00000007 4d435631 0f020001 1706b1b2 b3b40000";
    assert_coded(ReceiveResponse, Coding::default(), &fields, first);
    let second = "87cc0005 00000007 4d435631 0f020100 1806b1b2 b3b40000";
    assert_coded(ReceiveResponse, OTHER_CODING, &fields, second);
}

#[test]
fn every_type_is_told_by_its_name_and_code() {
    for kind in MessageType::ALL {
        let packet = encode(kind, true, Ssrc(1), Coding::default(), &[]).unwrap();
        let message = decode(&packet).unwrap();
        assert_eq!((message.kind, message.ack_required), (kind, kind != Ack));
    }
}

#[test]
fn void_types_and_broken_frames_are_refused_and_a_bad_field_is_passed_over() {
    let error = |text| decode(&octets(text)).unwrap_err();
    assert_eq!(
        error("85cc0002 00000007 4d435630"),
        DecodeError::UnknownSubtype(5)
    );
    assert_eq!(
        error("89cc0002 00000007 4d435631"),
        DecodeError::UnknownSubtype(9)
    );
    assert_eq!(
        error("94cc0002 00000007 4d435632"),
        DecodeError::UnknownSubtype(20)
    );
    assert_eq!(error("80cc0002 00000007 4d435633"), DecodeError::WrongName);
    assert!(matches!(
        error("80cc0003 00000007 4d435630 17090000"),
        DecodeError::Frame(_)
    ));

    let packet = octets("80cc0004 00000007 4d435630 1702b1b2 00020900");
    let message = decode(&packet).unwrap();
    assert_eq!((message.video_ssrc(), message.priority()), (None, Some(9)));
}

#[test]
fn an_ack_needs_no_name_and_its_type_may_keep_the_ack_bit() {
    let acknowledges = |text| decode(&octets(text)).unwrap().acknowledges(ReceiveResponse);
    assert!(acknowledges("84cc0003 00000007 4d435632 0c021700"));
    assert!(acknowledges(
        "84cc0005 00000007 4d435632 0c020700 10064d43 56310000"
    ));
    assert!(!acknowledges(
        "84cc0005 00000007 4d435632 0c020700 10064d43 56300000"
    ));
    assert!(!acknowledges("84cc0003 00000007 4d435632 0c020000"));
}
