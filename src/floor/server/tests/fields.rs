//! What the server puts into its messages.

use super::harness::*;

fn track<'a>(participant_type: &'a str, references: &'a [u32]) -> TrackInfo<'a> {
    TrackInfo {
        queueing: true,
        participant_type,
        references: List::new(references),
    }
}

#[test]
fn track_info_is_echoed_to_its_sender_only() {
    let mut call = Call::idle();
    let (a, b) = (track("dispatcher", &[1, 2]), track("", &[3]));
    call.send(A, MessageType::Request, false, &[Field::TrackInfo(a)]);
    assert_eq!(
        (call.message(0).track_info(), call.message(1).track_info()),
        (Some(a), None)
    );
    assert_eq!(
        call.send(B, MessageType::Request, false, &[Field::TrackInfo(b)]),
        "B:Position(1)"
    );
    assert_eq!(call.message(0).track_info(), Some(b));
    assert_eq!(
        call.send(B, MessageType::Release, false, &[Field::TrackInfo(b)]),
        "B:Taken(A)"
    );
    assert_eq!(call.message(0).track_info(), Some(b));
    call.order(Server::revoke, A).unwrap();
    assert_eq!(call.message(0).track_info(), Some(a));
    call.release(A);
    assert_eq!(call.release(A), "A:Idle");
    assert_eq!(call.message(0).track_info(), None);
}

#[test]
fn track_info_is_stored_within_bounds() {
    let mut call = Call::with(Policy::default(), 1);
    let long = "x".repeat(33);
    call.send(
        A,
        MessageType::Request,
        false,
        &[Field::TrackInfo(track(&long, &[1; 8]))],
    );
    assert_eq!(call.message(0).track_info(), Some(track("", &[1; 8])));
    call.send(
        A,
        MessageType::Request,
        false,
        &[Field::TrackInfo(track("", &[1; 9]))],
    );
    assert_eq!(call.message(0).track_info(), None);
}

#[test]
fn the_audio_ssrc_is_the_signalled_one_or_else_the_best_known() {
    let mut call = Call::taken();
    assert_eq!(call.message(1).audio_ssrc(), Some(Ssrc(100)));
    call.rtp(A);
    call.request(A, 0);
    assert_eq!(call.message(0).audio_ssrc(), Some(Ssrc(200)));
    call.join(A, |m| m.audio_ssrc = Some(Ssrc(7)));
    call.request(A, 0);
    assert_eq!(call.message(0).audio_ssrc(), Some(Ssrc(7)));
}

#[test]
fn privacy_withholds_the_identity_everywhere() {
    let mut call = Call::with(talkers(Talkers::Multi(2)), 3);
    call.join(A, |m| m.privacy = true);
    assert_eq!(call.request(A, 0), "A:Granted [BC]:Taken");
    call.request(B, 0);
    assert_eq!(
        call.message(1).granted_users(),
        Some(List::new(&["sip:anonymous@anonymous.invalid", "B"]))
    );
    assert_eq!(call.release(A), "[ABC]:ReleaseMultiTalker");
}

#[test]
fn the_longest_identities_cost_only_the_list() {
    let mut call = Call::with(talkers(Talkers::Multi(MAX_TALKERS)), 8);
    let user = "x".repeat(255);
    for id in (0..8).map(MemberId) {
        call.join(id, |m| m.user = Some(user.as_str().into()));
        call.request(id, 0);
    }
    let taken = call.message(1);
    assert_eq!(
        (taken.granted_party(), taken.granted_users()),
        (Some(user.as_str()), None)
    );
    assert_eq!(taken.ssrcs().unwrap().len(), 8);
}

#[test]
fn the_queueing_flag_follows_what_was_negotiated() {
    let mut call = Call::with(Policy::default(), 2);
    call.join(A, |m| m.queueing = false);
    call.request(A, 0);
    assert_eq!((call.flags(0), call.flags(1)), (0x8000, 0x8400));
    call.join(B, |m| m.queueing = false);
    call.release(A);
    assert_eq!(call.flags(0), 0x8000);
}

#[test]
fn with_acks_a_grant_is_repeated_until_acknowledged() {
    let mut call = Call::with(
        Policy {
            request_acks: true,
            ..Policy::default()
        },
        2,
    );
    call.request(A, 0);
    assert!(call.message(0).ack_required && !call.message(1).ack_required);
    assert_eq!(call.wait(1000), "A:Granted");
    call.send(
        A,
        MessageType::Ack,
        false,
        &[
            Field::Source(Source::Client),
            Field::MessageType(MessageType::Granted),
        ],
    );
    assert_eq!(call.wait(2000), "");
}
