//! Unknown, malformed, old and rare content.

use super::*;

#[test]
fn other_names_are_not_floor_control() {
    let packet = Writer::new(AppName::MBMS, 0, Ssrc(1)).finish();
    assert_eq!(decode(&packet).unwrap_err(), DecodeError::WrongName);
}

#[test]
fn unassigned_types_and_misplaced_ack_bits_void_the_message() {
    for subtype in [12, 13, 0x10, 0x16, 0x17, 0x18, 0x1a, 0x1c, 0x1d, 0x1f] {
        assert_eq!(
            decode(&raw(subtype, &[])).unwrap_err(),
            DecodeError::UnknownSubtype(subtype)
        );
    }
    assert_eq!(
        encode(MessageType::Request, true, Ssrc(1), &[]).unwrap()[0],
        0x80
    );
}

#[test]
fn a_missing_or_malformed_mandatory_field_voids_the_message() {
    for (subtype, id) in [
        (1, 1),
        (2, 8),
        (3, 2),
        (5, 8),
        (6, 2),
        (9, 3),
        (10, 10),
        (11, 24),
        (14, 21),
    ] {
        let kind = MessageType::from_code(subtype).unwrap();
        for packet in [raw(subtype, &[]), raw(subtype, &[(id, &[0])])] {
            assert_eq!(
                decode(&packet).unwrap_err(),
                DecodeError::MissingField { kind, id }
            );
        }
    }
}

#[test]
fn a_malformed_optional_field_is_skipped() {
    let malformed: [(u8, &[u8]); 9] = [
        (0, &[1, 2, 3]),
        (4, &[0xff]),
        (5, &[0, 2]),
        (11, &[1, 0]),
        (14, &[1, 2, 3, 4]),
        (15, &[2, 1, b'a']),
        (16, &[1, 0, 1, 2]),
        (19, &[8]),
        (20, &[1, 2, 0]),
    ];
    for field in malformed {
        let packet = raw(2, &[field, (8, &[0, 7])]);
        let fields: Vec<_> = decode(&packet).unwrap().fields().collect();
        assert_eq!(fields, [Field::Sequence(SequenceNumber(7))], "{field:?}");
    }
}

#[test]
fn a_field_past_the_end_voids_the_message() {
    let mut packet = raw(0, &[(0, &[5, 0]), (6, b"ab")]);
    packet[17] = 3;
    assert_eq!(
        decode(&packet).unwrap_err(),
        FrameError::FieldOverrun.into()
    );
}

#[test]
fn a_garbled_phrase_does_not_hide_the_cause() {
    let packet = raw(6, &[(2, &[0, 4, 0xff])]);
    let message = decode(&packet).unwrap();
    assert_eq!(
        (message.revoke_cause(), message.deny_cause()),
        (Some(RevokeCause::Preempted), None)
    );
}

#[test]
fn old_ids_read_as_the_current_ones() {
    let old = raw(
        2,
        &[
            (102, &[5, 0]),
            (106, b"a"),
            (108, &[0, 1]),
            (111, &[0, 9]),
            (116, &[0x80, 0]),
        ],
    );
    let new = raw(
        2,
        &[
            (0, &[5, 0]),
            (4, b"a"),
            (5, &[0, 1]),
            (8, &[0, 9]),
            (13, &[0x80, 0]),
        ],
    );
    let fields: Vec<_> = decode(&old).unwrap().fields().collect();
    assert_eq!(
        encode(MessageType::Taken, false, Ssrc(1), &fields).unwrap(),
        new
    );
}

#[test]
fn track_info_with_the_old_short_length_is_read_whole() {
    for (id, participant_type) in [(11, "dispatcher"), (114, "four"), (11, "")] {
        let references = List::new(&[7, 8]);
        let fields = [
            Field::TrackInfo(TrackInfo {
                queueing: true,
                participant_type,
                references,
            }),
            Field::Priority(3),
        ];
        let mut packet = encode(MessageType::Request, false, Ssrc(1), &fields).unwrap();
        packet[12..14].copy_from_slice(&[id, 1 + 2 * 4]);
        assert_eq!(
            decode(&packet).unwrap().fields().collect::<Vec<_>>(),
            fields
        );
    }
}

#[test]
fn every_kind_of_location_has_its_size() {
    let plmn = Plmn([0x00, 0xf1, 0x10]);
    let locations = [
        Location::NotProvided,
        Location::Ecgi {
            plmn,
            cell: 0x0123_4567,
        },
        Location::TrackingArea { plmn, code: 0x1234 },
        Location::Plmn(plmn),
        Location::MbmsServiceArea(0xabcd),
        Location::MbsfnArea(9),
        Location::Coordinates {
            latitude: 0x01_0203,
            longitude: 0x04_0506,
        },
        Location::Altitude(0x0708),
    ];
    let value = "08 00 0100f11001234567 0200f1101234 0300f110 04abcd 0509 06010203040506 070708";
    let packet = raw(0, &[(20, &hex::decode(value.replace(' ', "")).unwrap())]);
    let fields = [Field::Locations(List::new(&locations))];
    assert_eq!(
        decode(&packet).unwrap().fields().collect::<Vec<_>>(),
        fields
    );
    assert_eq!(
        encode(MessageType::Request, false, Ssrc(1), &fields).unwrap(),
        packet
    );
    assert_eq!(plmn.to_string(), "001-01");
    assert_eq!(Plmn([0x13, 0x00, 0x14]).to_string(), "310-410");
}

#[test]
fn what_does_not_fit_is_an_error() {
    let long = "x".repeat(256);
    let encode = |fields: &[Field<'_>]| encode(MessageType::Taken, false, Ssrc(1), fields).err();
    assert_eq!(encode(&[Field::User(&long[..255])]), None);
    for fields in [
        &[Field::User(&long)][..],
        &[Field::GrantedUsers(List::new(&[
            &long[..127],
            &long[..127],
        ]))],
        &[Field::User(&long[..255]); 6],
    ] {
        assert_eq!(encode(fields), Some(FrameError::TooLong));
    }
}

#[test]
fn an_ack_names_its_source_and_type() {
    let packet = ack(Source::Participating, MessageType::Taken);
    assert_eq!(
        hex::encode(packet),
        "8acc0004000000004d4350540a0200010c020200"
    );
}

#[test]
fn sequence_numbers_wrap() {
    let last = SequenceNumber(u16::MAX);
    assert_eq!(last.advanced(1), SequenceNumber(0));
    assert!(
        last.advanced(1).is_after(last) && !last.is_after(last.advanced(1)) && !last.is_after(last)
    );
}
