//! Known messages. They are model-encoded: neither captures nor 3GPP test vectors.

use super::*;

const CLIENT: Ssrc = Ssrc(0x1122_3344);
const SERVER: Ssrc = Ssrc(0xa1b2_c3d4);

/// The octets decode to these values, and both the values and the decoded fields encode to them.
#[track_caller]
fn check(octets: &str, (kind, ack, ssrc): (MessageType, bool, Ssrc), fields: &[Field<'_>]) {
    let octets = hex::decode(octets).unwrap();
    let message = decode(&octets).unwrap();
    assert_eq!(
        (message.kind, message.ack_required, message.ssrc),
        (kind, ack, ssrc)
    );
    let decoded: Vec<_> = message.fields().collect();
    assert_eq!(decoded, fields);
    assert_eq!(encode(kind, ack, ssrc, fields).unwrap()[..], octets);
    assert_eq!(encode(kind, ack, ssrc, &decoded).unwrap()[..], octets);
}

#[test]
fn request_empty() {
    check(
        "80cc0002112233444d435054",
        (MessageType::Request, false, CLIENT),
        &[],
    );
}

#[test]
fn request_priority() {
    check(
        "80cc0004112233444d435054000205000d028000",
        (MessageType::Request, false, CLIENT),
        &[Field::Priority(5), Field::Indicator(FloorIndicator(0x8000))],
    );
}

#[test]
fn request_emergency_alias_location() {
    check(
        "80cc000b112233444d4350540002c8000d02140011157369703a6368696566406578616d706c652e\
         6f72670013010000",
        (MessageType::Request, false, CLIENT),
        &[
            Field::Priority(200),
            Field::Indicator(FloorIndicator(0x1400)),
            Field::FunctionalAlias("sip:chief@example.org"),
            Field::Location(Location::NotProvided),
        ],
    );
}

#[test]
fn request_track_info() {
    check(
        "80cc000f112233444d4350540002070006157369703a616c696365406578616d706c652e6f726700\
         0b16010a64697370617463686572000001020304f0e0d0c0",
        (MessageType::Request, false, CLIENT),
        &[
            Field::Priority(7),
            Field::User(ALICE),
            Field::TrackInfo(TrackInfo {
                queueing: true,
                participant_type: "dispatcher",
                references: List::new(&[0x0102_0304, 0xf0e0_d0c0]),
            }),
        ],
    );
}

#[test]
fn request_location_ta() {
    check(
        "80cc0005112233444d43505413060200f11012340d028000",
        (MessageType::Request, false, CLIENT),
        &[
            Field::Location(Location::TrackingArea {
                plmn: Plmn([0x00, 0xf1, 0x10]),
                code: 4660,
            }),
            Field::Indicator(FloorIndicator(0x8000)),
        ],
    );
}

#[test]
fn granted_ack() {
    check(
        "91cc0007a1b2c3d44d4350540102001e0e06556677880000000205000d028400",
        (MessageType::Granted, true, SERVER),
        &[
            Field::Duration(30),
            Field::Ssrc(Ssrc(0x5566_7788)),
            Field::Priority(5),
            Field::Indicator(FloorIndicator(0x8400)),
        ],
    );
}

#[test]
fn granted_off_network_queue() {
    check(
        "81cc0016112233444d4350540102003c0e065566778800000002010006157369703a616c69636540\
         6578616d706c652e6f726700070200010e0699aabbcc000009137369703a626f62406578616d706c\
         652e6f726700000003020103",
        (MessageType::Granted, false, CLIENT),
        &[
            Field::Duration(60),
            Field::Ssrc(Ssrc(0x5566_7788)),
            Field::Priority(1),
            Field::User(ALICE),
            Field::QueueSize(1),
            Field::Ssrc(Ssrc(0x99aa_bbcc)),
            Field::QueuedUser(BOB),
            Field::QueueInfo(QueueInfo {
                position: QueuePosition(1),
                priority: 3,
            }),
        ],
    );
}

#[test]
fn taken() {
    check(
        "82cc000da1b2c3d44d43505404157369703a616c696365406578616d706c652e6f72670005020001\
         080200020d0280000e06556677880000",
        (MessageType::Taken, false, SERVER),
        &[
            Field::GrantedParty(ALICE),
            Field::Permission(true),
            Field::Sequence(SequenceNumber(2)),
            Field::Indicator(FloorIndicator(0x8000)),
            Field::Ssrc(Ssrc(0x5566_7788)),
        ],
    );
}

#[test]
fn taken_broadcast_private() {
    check(
        "92cc0007a1b2c3d44d435054050200000802ffff0d0240000e06556677880000",
        (MessageType::Taken, true, SERVER),
        &[
            Field::Permission(false),
            Field::Sequence(SequenceNumber(65535)),
            Field::Indicator(FloorIndicator(0x4000)),
            Field::Ssrc(Ssrc(0x5566_7788)),
        ],
    );
}

#[test]
fn taken_multi_talker() {
    check(
        "82cc0019a1b2c3d44d43505404137369703a626f62406578616d706c652e6f726700000008020009\
         0d0280800f2b02157369703a616c696365406578616d706c652e6f7267137369703a626f62406578\
         616d706c652e6f7267000000100a02005566778899aabbcc",
        (MessageType::Taken, false, SERVER),
        &[
            Field::GrantedParty(BOB),
            Field::Sequence(SequenceNumber(9)),
            Field::Indicator(FloorIndicator(0x8080)),
            Field::GrantedUsers(List::new(&[ALICE, BOB])),
            Field::Ssrcs(List::new(&[Ssrc(0x5566_7788), Ssrc(0x99aa_bbcc)])),
        ],
    );
}

#[test]
fn deny() {
    check(
        "83cc0003a1b2c3d44d43505402020001",
        (MessageType::Deny, false, SERVER),
        &[Field::RejectCause(RejectCause {
            code: 1,
            phrase: "",
        })],
    );
}

#[test]
fn deny_phrase() {
    check(
        "93cc0007a1b2c3d44d435054020c000751756575652066756c6c00000d028400",
        (MessageType::Deny, true, SERVER),
        &[
            Field::RejectCause(RejectCause {
                code: 7,
                phrase: "Queue full",
            }),
            Field::Indicator(FloorIndicator(0x8400)),
        ],
    );
}

#[test]
fn deny_phrase_odd() {
    check(
        "83cc0006a1b2c3d44d435054020700ff4c617465720000000d028000",
        (MessageType::Deny, false, SERVER),
        &[
            Field::RejectCause(RejectCause {
                code: 255,
                phrase: "Later",
            }),
            Field::Indicator(FloorIndicator(0x8000)),
        ],
    );
}

#[test]
fn release_ack() {
    check(
        "94cc0003112233444d4350540d028000",
        (MessageType::Release, true, CLIENT),
        &[Field::Indicator(FloorIndicator(0x8000))],
    );
}

#[test]
fn idle() {
    check(
        "85cc0004a1b2c3d44d435054080200030d028000",
        (MessageType::Idle, false, SERVER),
        &[
            Field::Sequence(SequenceNumber(3)),
            Field::Indicator(FloorIndicator(0x8000)),
        ],
    );
}

#[test]
fn revoke_preempted() {
    check(
        "86cc0004a1b2c3d44d435054020200040d028000",
        (MessageType::Revoke, false, SERVER),
        &[
            Field::RejectCause(RejectCause {
                code: 4,
                phrase: "",
            }),
            Field::Indicator(FloorIndicator(0x8000)),
        ],
    );
}

#[test]
fn revoke_request() {
    check(
        "87cc0008112233444d43505419137369703a626f62406578616d706c652e6f7267000000",
        (MessageType::RevokeRequest, false, CLIENT),
        &[Field::RevokeUser(BOB)],
    );
}

#[test]
fn queue_position_request() {
    check(
        "88cc0002112233444d435054",
        (MessageType::QueuePositionRequest, false, CLIENT),
        &[],
    );
}

#[test]
fn queue_position_info() {
    check(
        "89cc0004a1b2c3d44d435054030202050d028400",
        (MessageType::QueuePositionInfo, false, SERVER),
        &[
            Field::QueueInfo(QueueInfo {
                position: QueuePosition(2),
                priority: 5,
            }),
            Field::Indicator(FloorIndicator(0x8400)),
        ],
    );
}

#[test]
fn ack_of_release() {
    check(
        "8acc0004a1b2c3d44d4350540a0200020c020400",
        (MessageType::Ack, false, SERVER),
        &[
            Field::Source(Source::Controlling),
            Field::MessageType(MessageType::Release),
        ],
    );
}

#[test]
fn media_flow_resume() {
    check(
        "8bcc0009112233444d43505406157369703a616c696365406578616d706c652e6f72670018028000",
        (MessageType::MediaFlowControl, false, CLIENT),
        &[Field::User(ALICE), Field::MediaFlow(MediaFlow::Resume)],
    );
}

#[test]
fn queued_requests_cancel() {
    check(
        "8ecc0009112233444d43505415020000161501137369703a626f62406578616d706c652e6f726700",
        (MessageType::QueuedRequests, false, CLIENT),
        &[
            Field::QueuePurpose(QueuePurpose::CancelRequest),
            Field::QueuedUsers(List::new(&[BOB])),
        ],
    );
}

#[test]
fn release_multi_talker() {
    check(
        "8fcc0009a1b2c3d44d43505406137369703a626f62406578616d706c652e6f72670000000d028080",
        (MessageType::ReleaseMultiTalker, false, SERVER),
        &[Field::User(BOB), Field::Indicator(FloorIndicator(0x8080))],
    );
}

#[test]
fn ack_then_idle() {
    check(
        "8acc0004a1b2c3d44d4350540a0200020c020400",
        (MessageType::Ack, false, SERVER),
        &[
            Field::Source(Source::Controlling),
            Field::MessageType(MessageType::Release),
        ],
    );
    check(
        "85cc0003a1b2c3d44d43505408020004",
        (MessageType::Idle, false, SERVER),
        &[Field::Sequence(SequenceNumber(4))],
    );
}

#[test]
fn idle_unknown_fields() {
    check(
        "85cc0007a1b2c3d44d4350546303aabbcc000000c80003010203000008020005",
        (MessageType::Idle, false, SERVER),
        &[
            Field::Unknown(RawField {
                id: 99,
                value: &[0xaa, 0xbb, 0xcc],
            }),
            Field::Unknown(RawField {
                id: 200,
                value: &[0x01, 0x02, 0x03],
            }),
            Field::Sequence(SequenceNumber(5)),
        ],
    );
}
