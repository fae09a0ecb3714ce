//! Resuming from stored state.

use super::harness::*;

fn standing(member: MemberId) -> Standing {
    Standing {
        member,
        priority: 5,
        urgency: Urgency::Normal,
        revoking: false,
    }
}

fn resumed(talkers: &[Standing], queue: &[Standing]) -> Call {
    let mut call = Call::empty(Policy::default());
    for id in [A, B, C] {
        call.server.join(
            id,
            Member {
                implicit_request: true,
                ..member(id)
            },
        );
    }
    call.step(|server, now, log| server.resume(SequenceNumber(65_500), talkers, queue, now, log));
    call
}

#[test]
fn with_no_talker_idle_is_announced_well_past_the_stored_number() {
    let mut call = resumed(&[], &[]);
    assert_eq!(call.transcript(), "[ABC]:Idle");
    assert_eq!(call.server.sequence(), SequenceNumber(221));
    assert_eq!(call.settle(), "");
}

#[test]
fn a_packet_confirms_the_talker() {
    let mut call = resumed(&[standing(A)], &[]);
    assert_eq!(call.transcript(), "");
    assert_eq!(call.rtp(A), "forwarded [BC]:Taken(A)");
    assert_eq!(call.wait(3999), "");
}

#[test]
fn a_request_confirms_the_talker() {
    let mut call = resumed(&[standing(A)], &[]);
    assert_eq!(call.request(A, 5), "A:Granted [BC]:Taken(A)");
    assert_eq!(call.wait(3999), "");
}

#[test]
fn a_second_of_silence_passes_the_floor_on() {
    let mut call = resumed(&[standing(A)], &[standing(C), standing(B)]);
    assert_eq!(call.wait(1000), "C:Granted [AB]:Taken(C)");
    assert_eq!(
        call.log.events[0],
        Event::Released {
            member: A,
            why: ReleaseReason::NotResumed
        }
    );
    assert_eq!(resumed(&[standing(A)], &[]).wait(1000), "[ABC]:Idle");
}

#[test]
fn another_request_ends_the_talker_but_does_not_pass_the_queue() {
    assert_eq!(
        resumed(&[standing(A)], &[]).request(B, 0),
        "B:Granted [AC]:Taken(B)"
    );
    let queued = || resumed(&[standing(A)], &[standing(C)]);
    assert_eq!(
        queued().request(B, 0),
        "C:Granted [AB]:Taken(C) B:Position(1)"
    );
    assert_eq!(queued().request(C, 0), "C:Granted [AB]:Taken(C)");
}

#[test]
fn a_revocation_goes_on() {
    let talker = Standing {
        revoking: true,
        ..standing(A)
    };
    assert_eq!(
        resumed(&[talker], &[standing(B)]).transcript(),
        "A:Revoke(4)"
    );
}

#[test]
fn impossible_entries_are_skipped() {
    let call = resumed(&[D, A, B].map(standing), &[A, C, C, D].map(standing));
    assert_eq!(call.server.talkers().collect::<Vec<_>>(), [standing(A)]);
    assert_eq!(call.queue(), "C");
}

#[test]
fn the_one_floor_taken_of_a_confirmed_talker_names_its_real_ssrc() {
    let mut call = resumed(&[standing(A)], &[]);
    assert_eq!(call.rtp_with(A, Ssrc(7)), "forwarded [BC]:Taken(A)");
    assert_eq!(call.message(0).audio_ssrc(), Some(Ssrc(7)));
}
